"""The patch fit of Bank and Li, on plain arrays, without DOLFINx or MPI.

Around each vertex z, a polynomial q_z is fitted to the flux's degrees of freedom, and the result
is Σ_z λ_z q_z, with the hat functions λ_z. In the order of the work:

1. `patches` grows the *patch* of cells around each vertex. `materials` has cut the mesh first.
2. `batches` lays patches of one size side by side, eight to a *bundle*, one in each SIMD lane.
3. `kernels/frames` chooses each patch's coordinates, and `kernels/rows` writes its *rows*: the
   degrees of freedom of each polynomial on the patch. `kernels/design` multiplies with them.
4. `kernels/least_squares` solves for q_z, and measures the fit's *conditioning*.
5. `remedies` enlarges, borrows or reduces where that is bad; `deficient` solves the reduced fits.
6. `blending` adds up λ_z q_z at the Lagrange nodes, which are called *targets*.

`fitter` runs steps 1 to 4 on the mesh of `cells`. `methods` holds each method's constants, and
`scheme` the tables through which the kernels know the cell, the element and the method.
"""
