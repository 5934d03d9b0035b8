"""Notice a boundary or an interface that looks like a faceted curve, and say what that costs.

`surfaces` finds the boundary and the interfaces, `bulges` guesses the curve from the kinks between
their facets, and `hadamard` estimates what that curve would change. Nothing here enters a bound.
"""
