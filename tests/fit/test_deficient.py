import numpy as np

from rtrecover.fit.deficient import graded_inverse


def test_full_rank_gives_the_least_squares_solution():
    design = np.random.default_rng(0).normal(size=(4, 15, 6))
    inverse, complete = graded_inverse(design, [1, 3, 6], np.full((3, 4), 1e-8))
    assert complete.all()
    np.testing.assert_allclose(inverse, np.linalg.pinv(design), atol=1e-12)


def test_determined_degrees_stay_exact_where_the_pseudo_inverse_fails():
    design = np.vander([0.5, 1.0, 2.0, 2.0], 5, increasing=True)  # determines a parabola
    parabola = np.array([1.0, -2.0, 3.0, 0.0, 0.0])
    inverse, complete = graded_inverse(design, [1, 2, 3, 4, 5], np.full(5, 1e-8))
    assert not complete
    np.testing.assert_allclose(inverse @ design @ parabola, parabola, atol=1e-12)
    assert not np.allclose(np.linalg.pinv(design) @ design @ parabola, parabola, atol=0.1)
