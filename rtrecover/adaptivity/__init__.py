"""SOLVE → ESTIMATE → MARK → REFINE.

`loop` runs the steps, for `callbacks` and for ``solve``. In each, `estimator` or `goals` gives one
error, and `progress` judges it. `marking` chooses the cells, or `aiming` does for a tolerance.
`zooming` refines those, and again in the `stars` at a singularity. `refinement` and `subdivision`
make the children, and `inheritance` hands them tags, fields and shapes. `curving` bends a first
mesh onto its shapes.
"""
