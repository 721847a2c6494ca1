"""Each way in which `forces` could return a plausible wrong number, refused."""

import copy
from typing import Any

import jax
import numpy as np

from irjax._arrays import is_traced, rounding_of
from irjax.molecule.hamiltonian import Hamiltonian
from irjax.molecule.integrals import is_factorised
from irjax.molecule.mean_field import density_fitting, import_pyscf

_STEP = 1e-5  # bohr


def require_gradient_of(system: Hamiltonian, gradient: Any) -> None:
    if not isinstance(gradient, Hamiltonian) or is_traced(gradient):
        raise TypeError(
            "gradient must be a concrete Hamiltonian, as returned by "
            "jax.grad(energy)(system). Call forces outside jit, grad and vmap."
        )
    if any(map(np.iscomplexobj, jax.tree.leaves((system, gradient)))):
        raise ValueError("PySCF has no derivatives of complex integrals. Use a real system.")
    if gradient.core is not None:
        raise ValueError(
            "This gradient holds the frozen core fixed, but it moves with the atoms. Call "
            "freeze_core within the function that you differentiate."
        )
    if not np.isfinite(gradient.h).all():
        raise ValueError("The gradient is NaN, so the solver has probably not converged.")
    if is_factorised(gradient.v.shape) and not is_factorised(system.v.shape):
        raise ValueError("Cholesky factors give no forces. Use density fitting.")
    shapes = [jax.tree.map(np.shape, (x.h, x.v, x.overlap)) for x in (system, gradient)]
    if shapes[0] != shapes[1] or not _belongs_to(system, gradient):
        raise ValueError(
            "This is not the gradient of an energy in the system that from_pyscf makes of "
            "this mean field. Pass jax.grad(energy)(system), for the same geometry."
        )


def require_known_slopes(mean_field: Any, h_slopes: Any, repulsion_slopes: Any) -> None:
    """PySCF's derivatives omit what a user, or some of its own add-ons, put into h."""
    mol = mean_field.mol
    step = _STEP * np.random.default_rng(0).normal(size=(mol.natm, 3))

    def one_electron_terms(step: Any) -> Any:
        moved = copy.copy(mean_field)
        positions = mol.atom_coords() + step
        moved.mol = mol.set_geom_(positions, unit="Bohr", symmetry=False, inplace=False)
        return np.append(moved.get_hcore(moved.mol), moved.energy_nuc())

    change = (one_electron_terms(step) - one_electron_terms(-step)) / 2
    expected = np.append(np.tensordot(step, h_slopes, 2), np.sum(step * repulsion_slopes))
    allowed = _STEP * (1e-6 + 1e-7 * np.abs(mean_field.get_hcore()).max())
    if not (np.abs(change - expected).max() <= allowed and _has_own_integrals(mean_field)):
        raise ValueError(
            "PySCF's derivatives do not match the integrals of this mean field. It may have "
            "replaced integrals, a GTH pseudopotential, or QM/MM applied before "
            "density_fit()."
        )


def _belongs_to(system: Hamiltonian, gradient: Hamiltonian) -> bool:
    """No change of orbitals changes an energy. That ties its gradient to the integrals."""
    h, s, v, d_h, d_s, d_v = (
        np.asarray(x) for y in (system, gradient) for x in (y.h, y.overlap, y.v)
    )
    n, indices = len(h), 1 if is_factorised(v.shape) else 2
    torque = h @ d_h + s @ d_s + indices * v.reshape(-1, n).T @ d_v.reshape(-1, n)
    allowed = 1e-3 + 100 * rounding_of(gradient.h) * np.abs(h).max()
    return bool(np.abs(torque).max() <= allowed * np.abs(d_h).max())


def _has_own_integrals(mean_field: Any) -> bool:
    mol = mean_field.mol
    if not np.allclose(mean_field.get_ovlp(), mol.intor("int1e_ovlp"), rtol=0, atol=1e-10):
        return False
    if mean_field._eri is None or density_fitting(mean_field) is not None:
        return True
    packed = import_pyscf().ao2mo.restore(8, mean_field._eri, mol.nao)
    return bool(np.allclose(packed, mol.intor("int2e", aosym="s8"), rtol=0, atol=1e-10))
