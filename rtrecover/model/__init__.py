"""The problem at one moment, as a frozen list of terms.

`snapshot` approximates the user's data, and makes the `Model`. Each file in `terms/` holds all of
one `Term`. The terms add their parts to these collections:

    mixed        the matrices and loads of the mixed method.
    constraints  where a potential's values are given; `lifting/` carries those into the cells.
    fit          the least-squares problem whose solution is a good potential.
    gap          how far a potential and a flux are from solving the problem.
    distortion   how far the problem on the true shape is from that on the mesh.
    network      the paths on which a cell's imbalance drains away.

`inequalities` and `equilibration` bound a residual's dual norm on one cell, in the metric of the
`conductivity`. `quantities` and `sections` state a number as the loads of a dual model.
"""
