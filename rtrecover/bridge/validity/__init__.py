"""The one check of a mesh. The mesh keeps its results until its nodes move.

1. `reference.determinant` proves that det J keeps one sign in each cell.
2. `verdict` gives each side of a cell the sense in which it faces its facet. Two sides that face
   the same way belong to cells that overlap. It puts what it finds into words.
3. `cracks` finds the outer sides that lie on other outer sides. They may be meant, so only a
   problem, which knows the conditions on them, can tell whether to warn.
"""
