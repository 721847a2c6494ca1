"""Energies and gradients at the geometries that PySCF's optimisers ask for."""

import copy
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from irjax.molecule.forces import forces
from irjax.molecule.frozen_core import freeze_core
from irjax.molecule.hamiltonian import Hamiltonian
from irjax.molecule.mean_field import from_pyscf, import_pyscf, require_supported
from irjax.molecule.result import Result
from irjax.sampling.basis_set import FiniteTempBasisSet

Solver = Callable[[Hamiltonian, FiniteTempBasisSet], Result]


def scanner(
    mean_field: Any,
    solver: Solver,
    *,
    beta: float = 1000.0,
    eps: float | None = None,
    frozen_core: int = 0,
) -> Any:
    """A gradient scanner of PySCF, for `geometric_solver.optimize` and its kin.

    Called with a molecule, it returns the energy and, as PySCF expects, dE/dR, which is
    minus the forces. Its `result` is the last one. If the solver does not converge, it
    raises a RuntimeError.

    Args:
        mean_field: As for `from_pyscf`. A copy of it is run at each geometry.
        solver: Such as `molecule.gw`, or a `functools.partial` of it with keywords.
        beta, eps: As for `choose_bases`.
        frozen_core: How many orbitals to freeze.
    """
    require_supported(mean_field)
    if not callable(solver):
        raise TypeError(f"solver must be a function such as molecule.gw, got {solver!r}.")
    # PySCF's optimisers go by the class.
    kind = type("Scanner", (_Scanner, import_pyscf().lib.GradScanner), {})
    return kind(mean_field, solver, beta, eps, frozen_core)


class _Scanner:
    def __init__(
        self, mean_field: Any, solver: Solver, beta: float, eps: float | None, frozen: int
    ) -> None:
        def energy(system: Hamiltonian, bases: FiniteTempBasisSet) -> Any:
            result = solver(freeze_core(system, frozen), bases)
            return result.energy, result

        self.base = mean_field.as_scanner()
        if getattr(mean_field, "with_df", None) is not None:  # a new geometry would reset it
            self.base.with_df = copy.copy(mean_field.with_df)
        self.mol, self.verbose = mean_field.mol, mean_field.verbose
        self.stdout = mean_field.stdout
        self.result: Result | None = None
        self._gradient = jax.jit(jax.grad(energy, has_aux=True))
        self._choose = lambda system: freeze_core(system, frozen).choose_bases(beta, eps)
        self._bases: Any = None

    @property
    def converged(self) -> bool:
        return self.result is not None and bool(self.result.converged)

    @property
    def e_tot(self) -> float | None:
        return None if self.result is None else float(self.result.energy)

    def __call__(self, mol: Any) -> tuple[float, Any]:
        if not isinstance(mol, import_pyscf().gto.MoleBase):
            mol = self.mol.set_geom_(mol, inplace=False)
        self.mol = mol
        self.base(mol)
        system = from_pyscf(self.base)
        bases = self._choose(system)
        if self._bases is None or bases.wmax > self._bases.wmax:  # each size is compiled
            self._bases = bases
        gradient, result = self._gradient(system, self._bases)
        self.result = result
        if not result.converged:
            raise RuntimeError(
                f"Not converged at this geometry: the residual is {result.residual:.1e} "
                f"after {result.iterations} iterations. For the cause, call the solver on "
                "from_pyscf(scanner.base)."
            )
        return float(result.energy), -np.asarray(forces(self.base, gradient))
