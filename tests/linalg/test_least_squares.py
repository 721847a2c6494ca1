import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from irjax import lstsq
from tests.support.transformations import (
    assert_close,
    check_lowering,
    check_transformations,
    random_complex,
)


@given(st.integers(0, 2**32), st.sampled_from([(), (2, 3)]), st.booleans(), st.booleans())
def test_matches_numpy(seed, others, real_a, real_b):
    rng = np.random.default_rng(seed)
    a, b = random_complex(rng, 7, 3), random_complex(rng, 7, *others)
    a, b = a.real if real_a else a, b.real if real_b else b
    expected = np.linalg.lstsq(a, b.reshape(7, -1))[0].reshape(3, *others)
    assert_close(lstsq(a, b), expected, 1e-13)
    assert lstsq(a, b).dtype == expected.dtype


@pytest.mark.parametrize(
    ("a_part", "b_part"), [(np.real, np.real), (np.real, np.array), (np.array, np.array)]
)
def test_derivatives_at_degenerate_singular_values(a_part, b_part):
    rng = np.random.default_rng(0)
    a = np.linalg.qr(a_part(random_complex(rng, 6, 3)))[0]
    da, (b, db) = a_part(random_complex(rng, 2, 6, 3)), b_part(random_complex(rng, 2, 6, 2))
    check_transformations(
        lambda x: lstsq(a + x[0] * da[0] + x[1] * da[1], b + x[2] * db), np.zeros(3)
    )


def test_deficient_rank_is_an_error_or_nan():
    a, b = np.ones((4, 2)), np.arange(4.0)
    with pytest.raises(ValueError, match="rank 1 but 2 columns"):
        lstsq(a, b)
    assert np.isnan(jax.jit(lstsq)(a, b)).all()
    assert np.isnan(jax.jit(jax.grad(lambda a: lstsq(a, b).sum()))(a)).all()


def test_bad_shapes():
    with pytest.raises(ValueError, match="2 equations do not determine 3"):
        lstsq(np.ones((2, 3)), np.ones(2))
    with pytest.raises(ValueError, match="needs shapes"):
        lstsq(np.ones((3, 2)), np.ones(2))


def test_lowers_for_accelerators():
    loss = jax.grad(lambda a, b: jnp.abs(lstsq(a, b)).sum(), argnums=(0, 1))
    check_lowering(loss, jnp.eye(4, 2) * 1j, jnp.ones(4))
