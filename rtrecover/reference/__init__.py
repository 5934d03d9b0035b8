"""The reference cell, with its quadrature rules and polynomials. It knows Basix, but no mesh."""
