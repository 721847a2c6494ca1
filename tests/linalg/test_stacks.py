import jax
import jax.numpy as jnp
import numpy as np
import pytest

from irjax.linalg.stacks import inverse
from tests.support.transformations import assert_close, check_transformations, random_complex


def test_value_and_derivatives():
    a, change = random_complex(np.random.default_rng(0), 2, 3, 4, 4)
    assert_close(inverse(a), np.linalg.inv(a), 1e-13)
    check_transformations(
        lambda x: inverse(a + x[0] * change + x[1] * np.eye(4)), [0.1, 5.0]
    )


@pytest.mark.parametrize("n", [1, 2])
def test_closed_forms_at_any_scale(n):
    a = (
        random_complex(np.random.default_rng(0), 3, 1, n, n)
        * np.array([1e-200, 1e200])[:, None, None]
    )
    np.testing.assert_allclose(inverse(a), np.linalg.inv(a), rtol=1e-13)


def test_cpu_makes_no_batched_lapack_call():
    """Two of those at once can deadlock XLA's thread pool."""
    f = jax.vmap(jax.jacfwd(lambda x: inverse(x * jnp.ones((5, 3, 3)) + jnp.eye(3))))
    program = jax.jit(f).lower(jnp.ones(7)).compile().as_text()
    calls = [line for line in program.splitlines() if 'custom_call_target="lapack' in line]
    assert calls
    assert all("f64[3,3]" in line.split("custom-call")[0] for line in calls)
