"""Orbitals that are too nearly dependent for float32."""

import dataclasses

import jax
import numpy as np
import pytest

from irjax import molecule
from tests.support.molecules import H4, hydrogen_chain, in_orbitals
from tests.support.transformations import central_difference, quick_jit

pytestmark = pytest.mark.usefixtures("unoptimised")


def rounded(system, mixture):
    """In single precision, from arrays in double."""
    system = in_orbitals(system, (np.eye(4) + mixture) / (1 + 2 * mixture))
    h, v, overlap = (np.asarray(x) for x in (system.h, system.v, system.overlap))
    with jax.enable_x64(False):
        return molecule.Hamiltonian(h, v, 4, float(system.constant), overlap=overlap)


@pytest.mark.parametrize("frozen", [0, 1])
@pytest.mark.parametrize("factorised", [False, True])
def test_they_are_orthogonalised_in_double(factorised, frozen):
    def solve(system, eps):
        system = molecule.freeze_core(
            system.factorise(1e-14) if factorised else system, frozen
        )
        result = molecule.gw(system, system.choose_bases(50.0, eps))
        return result, np.asarray(molecule.natural_occupations(system, result))

    exact, occupations = solve(hydrogen_chain(H4), None)
    system = rounded(hydrogen_chain(H4), 30.0)
    assert np.linalg.eigvalsh(system.overlap)[0] < 3e-4
    with jax.enable_x64(False):
        result, ours = solve(system, 1e-6)
    assert (system.v.dtype, result.density_matrix.dtype) == (np.float32, np.float32)
    assert float(result.energy) == pytest.approx(float(exact.energy), abs=1e-4)
    assert ours == pytest.approx(occupations, abs=2e-3)


@pytest.mark.long
def test_changes_and_derivatives_in_atomic_orbitals():
    system = rounded(hydrogen_chain(H4), 30.0)

    def energy(system, x, bases):
        return molecule.gf2(dataclasses.replace(system, h=x[0] * system.h), bases).energy

    plain, x = hydrogen_chain(H4), np.array([1.1])
    bases = plain.choose_bases(50.0)
    expected = (
        energy(plain, x, bases),
        central_difference(lambda x: energy(plain, x, bases), x, 1e-3),
    )
    with jax.enable_x64(False):
        both = quick_jit(jax.value_and_grad(energy, 1))
        value, slope = jax.device_get(both(system, x, system.choose_bases(50.0, 1e-6)))
    assert (value, slope[0]) == pytest.approx((float(expected[0]), expected[1][0]), abs=3e-3)


def test_what_has_been_rounded_already_is_refused():
    system = rounded(hydrogen_chain(H4), 30.0)
    with jax.enable_x64(False):
        with pytest.raises(ValueError, match="as NumPy's float64"):
            molecule.Hamiltonian(system.h, system.v, 4, overlap=system.overlap)
        with pytest.raises(ValueError, match="v was changed in single precision"):
            molecule.gw(
                dataclasses.replace(system, v=system.v / 3), system.choose_bases(5.0, 1e-6)
            )
    with pytest.raises(ValueError, match="Or use double precision"):
        rounded(hydrogen_chain(H4), 3000.0)
