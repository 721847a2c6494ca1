import jax
import numpy as np
import pytest

from irjax.linalg import small_matrices as small
from irjax.linalg.stacks import inverse_without_pivots
from tests.support.transformations import assert_close, random_complex

pytestmark = pytest.mark.usefixtures("unoptimised")


@pytest.mark.parametrize(("size", "count"), [(1, 3), (4, 7), (9, 500)])
def test_series_and_inverses(size, count):
    x = random_complex(np.random.default_rng(size), count, size, size)
    a = np.geomspace(1e-10, 1e3, count)[:, None, None] * (
        0.1 * x - x @ x.conj().mT - np.eye(size)
    )
    series = jax.jit(
        lambda a: small.stack_first(small.geometric_series(small.stack_last(a)))
    )
    expected = np.linalg.solve(np.eye(size) - a, a)
    errors = np.abs(series(a) - expected).max(axis=(1, 2))
    assert (errors < 1e-12 * np.abs(expected).max(axis=(1, 2))).all()
    assert_close(
        jax.jit(inverse_without_pivots)(1j * a) @ a, [-1j * np.eye(size)] * count, 1e-12
    )


@pytest.mark.parametrize("seed", range(4))
def test_the_largest_eigenvalue_is_not_the_largest_in_size(seed):
    rng = np.random.default_rng(seed)
    x = random_complex(rng, 2000, 4, 4)
    a = x @ x.conj().mT * [1, 1, 0, -5]
    found = jax.jit(small.largest_eigenvalue)(small.stack_last(a))
    assert found == pytest.approx(np.linalg.eigvals(a).real.max(), rel=1e-12)


def test_many_rivals_do_not_hide_the_largest_eigenvalue():
    levels = np.tile([0.999, 0.999, 0.999, -30], (500, 1))
    levels[321] = 1, 0.9, 0.8, -30
    a = small.stack_last(levels[..., None] * np.eye(4) + 0j)
    assert jax.jit(small.largest_eigenvalue)(a) == pytest.approx(1, rel=1e-12)
