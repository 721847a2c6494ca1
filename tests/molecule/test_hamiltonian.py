import dataclasses

import jax
import numpy as np
import pytest

from irjax import molecule
from irjax.molecule.hartree_fock import starting_fock_matrix
from tests.support.molecules import hydrogen_chain
from tests.support.paths import outside_file


@pytest.fixture(scope="module")
def h2():
    return hydrogen_chain([0.0, 1.4])


def test_bad_integrals_are_refused(h2):
    for change, error, message in [
        ({"h": np.ones((3, 3))}, ValueError, "must have shapes"),
        ({"h": np.triu(h2.h)}, ValueError, "symmetries"),
        ({"v": h2.v.transpose(0, 2, 1, 3)}, ValueError, "chemists' notation"),
        ({"h": h2.h * np.nan}, ValueError, "NaN"),
        ({"h": h2.h * 1j}, TypeError, "real orbitals"),
        ({"n_electrons": 1}, ValueError, "must be even"),
        ({"n_electrons": 4}, ValueError, "not all of them"),
    ]:
        with pytest.raises(error, match=message):
            dataclasses.replace(h2, **change)


def test_traced_integrals_without_the_symmetries_become_nan(h2):
    build = jax.jit(lambda v: dataclasses.replace(h2, v=v).v)
    assert np.array_equal(build(h2.v), h2.v)
    assert np.isnan(build(h2.v.transpose(0, 2, 1, 3))).all()


def test_choose_bases_names_its_limits(h2):
    with pytest.raises(ValueError, match="Use beta below"):
        h2.choose_bases(1e12)
    with pytest.raises(ValueError, match="beta must be positive"):
        h2.choose_bases(-1.0)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda system: system.choose_bases(10.0))(h2)


def test_start_finds_the_ground_state_of_orbitals_ordered_by_symmetry():
    system = molecule.read_fcidump(outside_file("data/fcidump/Ne.6311G.psi4.FCIDUMP"))
    fock = starting_fock_matrix(system, 1000.0)
    occupied = np.linalg.eigh(fock)[1][:, :5]
    energy = np.trace(occupied.T @ (system.h + fock) @ occupied)
    assert energy == pytest.approx(-128.52255305399, abs=1e-5)
