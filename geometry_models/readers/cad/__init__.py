"""Reading STEP and IGES files with OpenCASCADE.

`exchange` checks the text. `kernel` has a child process, `opencascade`, build and tessellate the
solids. `shells` closes their triangles, `solids` checks them, `model` names and numbers them, and
`part` makes the geometry.
"""
