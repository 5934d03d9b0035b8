"""Integrals on pieces of the cells.

For data that has ranges, a `partition` finds the pieces, and a `proof` bounds the errors by the
`majorants` of the integrand's `factors`. Near wells, `clouds` of points follow the radial parts.
"""
