"""The rules by which the mixed method integrates its data. They are chosen from samples alone.

`integration.integrate` starts with Gauss's rule, whose error `summary` estimates. `refinement` and
`grading` replace it where it fails, and `chosen` keeps the outcome. No proof relies on any of this.
A bound does only on members without a proof, and then says that it is sampled.
"""
