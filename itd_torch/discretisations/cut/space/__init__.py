"""The cells that a surface cuts, their refinement, and the splines on them.

Read in this order: `polygons` clips the surface at the grid, `pieces` turns the polygons into
simplices, `fragments` finds the connected solid in each cell, `layers` holds those of one depth,
`tree` refines, `element` is the basis on one cell, and `splines` numbers the degrees of freedom.
For a scan, `voxel_tree` takes the place of the first three, and `ties` joins voxels that meet at a
corner or across a period. `joints` pairs the fragments of an assembly.
"""
