"""Read the user's own forms, conditions and goals.

statement     the equation as a residual, with its `conditions`, goals and `exact` formulas.
integrands    one integrand as a polynomial in u, v and their gradients.
coefficients  all integrals of a form, as one field for each kind of term.
reading       the residual as an `Equation`, with the `pins` that fix the level of u.
goals         a goal as a `functional` of u; `flows` and `energies` add to that.
corners       the `angles` that take the jumps out of a flow's weight.
"""
