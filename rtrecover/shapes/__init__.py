"""The true curves and surfaces, and cells that are bent onto them.

A `Shape` gives closest points: those of a user's function, or of a `Chart` that copies one entity
of a gmsh model. An `Outline` says on which shape each side of a cell lies, and `Constraints`
derives from it where each vertex, edge and face must stay. `Maps` holds the cells' maps as terms of
those entities, so that `bending` moves one at a time, and `untangling` makes room for the result.
`deviation` measures what is left between the mesh and the shapes. docs/shapes.md has the formulas.
"""
