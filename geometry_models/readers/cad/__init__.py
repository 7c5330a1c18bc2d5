"""Reading STEP files with OpenCASCADE.

`exchange` checks the text, `kernel` has `worker` tessellate it, `shells` closes the triangles, and
`step` makes the geometry.
"""
