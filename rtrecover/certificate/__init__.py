"""Turn pairs of a potential and a flux into guarantees, without knowing who computed them.

Every pair gives a true result, and a good pair a sharp one. `pair` measures a pair's gap, `errors`
bounds the error of a flux or of a function by one pair, and `enclosure` bounds a quantity by two.
The proofs are in docs/method.md.
"""
