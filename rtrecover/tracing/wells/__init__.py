"""The flux of wells that are thinner than their cells, in a form that particles can follow.

The mixed method spreads such a well over its cell. Here it becomes a *radial part*: the flux of a
point or a line in free space, on a patch of cells around it. A bound may cancel that flux on a wall
in its moments, and count the rest. Particles would leak, so they get parts of their own.

`vicinity` surveys the cells around each well, and `parts` cuts it into pieces with their patches.
Their images in the walls beside them come from `model.radial.mirrors`. `closure` ends the parts at
the rims of their patches, and solves for the smooth rest. `tables` hands them to the kernel, and
`bores` cuts the paths that a well has drained.
"""
