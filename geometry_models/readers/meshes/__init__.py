"""Readers of mesh files.

Only GLB goes through trimesh. Each other module says what trimesh's reader would get wrong.
"""
