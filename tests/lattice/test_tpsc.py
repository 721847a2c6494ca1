import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import irjax
from irjax import lattice
from tests.support.transformations import assert_close, central_difference
from tests.support.two_particle import hubbard, square

pytestmark = pytest.mark.usefixtures("unoptimised")
BASES = irjax.FiniteTempBasisSet(4.0, 128.0, 1e-12)


def test_values_from_lindhard_sums():
    model = hubbard(24, 4.0, 0.85)
    result = lattice.tpsc(model, model.choose_bases(10.0))
    found = result.u_spin, result.u_charge, result.double_occupancy
    assert np.abs(np.array(found) - [2.10113483, 7.67377955, 0.09487937]).max() < 1e-8
    assert isinstance(result, lattice.Result)
    assert np.array_equal(
        lattice.orbital_susceptibility(result)[..., 0, 0], result.chi_spin_iw
    )


@settings(max_examples=10)
@given(st.floats(0, 6), st.floats(0.05, 1.0))
def test_holes_and_a_fixed_mu(u, n):
    electrons, holes = (lattice.tpsc(hubbard(6, u, x), BASES) for x in (n, 2 - n))
    assert electrons.converged
    assert electrons.u_spin <= min(u, electrons.u_charge) + 1e-7
    assert float(holes.mu) == pytest.approx(-float(electrons.mu), abs=1e-8)
    assert float(holes.double_occupancy) == pytest.approx(
        float(electrons.double_occupancy) + 1 - n
    )
    fixed = lattice.tpsc(lattice.Hubbard(square(6), u, electrons.mu), BASES)
    assert float(fixed.filling) == pytest.approx(n)


def test_it_tends_to_the_second_order():
    model = hubbard(6, 1e-3, 0.7, -0.2)
    assert_close(
        lattice.tpsc(model, BASES).sigma_iw, lattice.second_order(model, BASES), 1e-3
    )


def test_it_never_orders():
    model = hubbard(8, 4.0, 1.0)
    result = lattice.tpsc(model, model.choose_bases(100.0))
    assert result.converged
    assert 0.9 < result.stoner < 1


@pytest.mark.long
@pytest.mark.parametrize("name", ["mu", "filling"])
def test_derivatives_and_jit(name):
    def f(x):
        model = lattice.Hubbard(square(4), x[0], **{name: x[1]})
        result = lattice.tpsc(model, BASES.rescale(x[2]))
        return jnp.stack([result.energy, result.u_charge, result.sigma_iw[0, 1, 2].imag])

    x = np.array([3.0, 0.7, 2.0])
    assert_close(jax.jacrev(f)(x), central_difference(f, x, 1e-3), 1e-7)
    assert_close(jax.jit(f)(x), f(x), 1e-10)


def test_what_is_refused():
    with pytest.raises(ValueError, match="repulsion"):
        lattice.tpsc(hubbard(4, -1.0, 0.8), BASES)
    with pytest.warns(RuntimeWarning, match="Not converged"):
        lattice.tpsc(hubbard(4, 4.0, 0.8), irjax.FiniteTempBasisSet(8.0, 4.0, 1e-10))
    with pytest.raises(ValueError, match="no pairing interaction of the tpsc"):
        lattice.linearised_gap(lattice.tpsc(hubbard(4, 1.0, 0.8), BASES))
