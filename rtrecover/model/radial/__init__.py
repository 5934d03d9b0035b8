"""Take the wells and sensors out of a model in closed form, which leaves a rest that is smooth.

    bodies, kernels the potential V of one well in free space, under a constant tensor.
    points          a point as a well without a radius.
    mirrors         the planes beside a well, and its images in them. Particles use these too.
    images          those of a bound: in the boundary, in an interface, and across a seam.
    potentials      all of these together.
    parts, samples  the *radial part* φ: their sum, with each cut off around its well.
    expansions      integrals against φ, by rules that are graded towards the wells.
    linear          those that are kept well by well, for any rates.
    loads           what each well leaves, for a unit rate.
    traces          what is left of the given values.
    split           the model of the rest u − φ.
    products, norms what φ adds to a quantity, and to the norm of an error.

The proof is in docs/method.md.
"""
