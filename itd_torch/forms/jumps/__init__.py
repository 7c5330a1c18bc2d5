"""Finds where a user's function of points jumps, before anything is integrated.

scan.py      samples a function on a lattice, and bisects where it is not smooth
segments.py  the bisection itself, and the normal of a jump
rough.py     a function together with what was found of it
surfaces.py  fits planes, spheres and cylinders to the jumps
regions.py   turns piecewise constant functions with such jumps into regions
search.py    does all that for the data of a weak form
"""
