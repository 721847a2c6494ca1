"""The system of `irjax gf2` and `irjax gw`, from an FCIDUMP or an XYZ file."""

import argparse
import dataclasses
from typing import Any

from irjax._checks import positive_number, whole_number
from irjax.cli.water import EXAMPLE
from irjax.cli.xyz_input import from_xyz
from irjax.molecule import Hamiltonian, freeze_core, from_pyscf, read_fcidump
from irjax.molecule.hamiltonian import electrons_by_spin
from irjax.molecule.orthonormal import orthonormal_model
from irjax.molecule.start import spin_broken_guess

_XYZ_OPTIONS = ("basis", "charge", "spin", "ecp", "density_fit", "aux_basis")
_COARSEST_CHOLESKY = 1e-2


def read_system(arguments: argparse.Namespace) -> tuple[Hamiltonian, Any]:
    """With PySCF's mean field, if there is one."""
    if arguments.frozen_core is not None:
        whole_number(arguments.frozen_core, "--frozen-core", minimum=0)
    tol = arguments.cholesky
    if tol is not None and positive_number(tol, "--cholesky") > _COARSEST_CHOLESKY:
        raise ValueError(
            f"--cholesky is the largest error of an integral, such as 1e-6, and may be at "
            f"most {_COARSEST_CHOLESKY:g}."
        )
    if _is_xyz(arguments):
        mean_field, frozen = from_xyz(arguments)
        system = from_pyscf(mean_field)
    else:
        system, mean_field, frozen = _from_fcidump(arguments), None, arguments.frozen_core
    return freeze_core(system if tol is None else system.factorise(tol), frozen), mean_field


def _is_xyz(arguments: argparse.Namespace) -> bool:
    name = (arguments.file or EXAMPLE.name).lower()
    has_basis = arguments.basis is not None and "fcidump" not in name
    return has_basis or name.endswith((".xyz", ".xyz.gz"))


def _from_fcidump(arguments: argparse.Namespace) -> Hamiltonian:
    for name in _XYZ_OPTIONS:
        if vars(arguments)[name] is not None:
            raise ValueError(
                f"--{name.replace('_', '-')} needs an XYZ file. An FCIDUMP has its own "
                "integrals, and gives the electrons as NELEC and MS2."
            )
    if arguments.frozen_core is None:
        raise ValueError(
            "An FCIDUMP does not name its atoms, so give the number of orbitals to freeze, "
            "as in --frozen-core 1."
        )
    system = read_fcidump(EXAMPLE if arguments.file is None else arguments.file)
    counts = electrons_by_spin(system)
    if arguments.unrestricted and len(counts) == 1:
        beta = positive_number(arguments.beta, "beta")
        guess = spin_broken_guess(orthonormal_model(system, None), beta)
        return dataclasses.replace(system, n_electrons=(int(counts[0]),) * 2, guess=guess)
    return system
