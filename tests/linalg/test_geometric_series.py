import jax
import numpy as np
import pytest

from irjax.linalg.geometric_series import geometric_series
from tests.support.transformations import assert_close


@pytest.mark.parametrize(("size", "definite"), [(3, True), (50, False), (203, True)])
def test_matches_a_solve_however_small_the_terms(size, definite):
    x = np.random.default_rng(0).normal(size=(size, size))
    a = np.multiply.outer([1.0, 1e-14], -x @ x.T if definite else x)
    series = jax.jit(geometric_series, static_argnums=1)(a, definite)
    for ours, matrix in zip(series, a, strict=True):
        assert_close(ours, np.linalg.solve(np.eye(size) - matrix, matrix), 1e-11)
