"""The system of `irjax gf2` and `irjax gw`, from an FCIDUMP or an XYZ file."""

import argparse
import dataclasses
import importlib
import re
import warnings
from contextlib import redirect_stdout
from io import StringIO
from typing import Any

from irjax.basis.finite_temp import FiniteTempBasis
from irjax.cli.molecule import EXAMPLE
from irjax.cli.output import progress
from irjax.formats import xyz
from irjax.molecule import Hamiltonian, from_pyscf, limits, read_fcidump
from irjax.molecule.mean_field import import_pyscf

_XYZ_OPTIONS = ("basis", "charge", "spin", "density_fit")
# PySCF takes other text for a basis in full, and evaluates its numbers as Python.
_BASIS_NAME = re.compile(r"[\w+*(),.-]{1,60}", re.ASCII)
_STABILITY_ROUNDS = 5


def read_system(arguments: argparse.Namespace) -> Hamiltonian:
    path = arguments.file
    given = [name for name in _XYZ_OPTIONS if vars(arguments)[name] is not None]
    if path and (path.lower().endswith((".xyz", ".xyz.gz")) or _looks_like_xyz(path, given)):
        system = _from_xyz(arguments)
    elif given:
        raise ValueError(
            f"--{given[0].replace('_', '-')} needs an XYZ file. An FCIDUMP has its own "
            "integrals, and gives the electrons as NELEC and MS2."
        )
    else:
        system = read_fcidump(EXAMPLE if path is None else path)
    if arguments.unrestricted and len(system._counts) == 1:
        system = dataclasses.replace(system, n_electrons=system._counts * 2)
    return system if arguments.cholesky is None else system.factorise(arguments.cholesky)


def _looks_like_xyz(path: str, given: list[str]) -> bool:
    return "basis" in given and "fcidump" not in path.lower()


def _from_xyz(arguments: argparse.Namespace) -> Hamiltonian:
    geometry = xyz.read(arguments.file)
    if arguments.basis is None:
        raise ValueError("An XYZ file needs a basis set, such as --basis cc-pvdz.")
    for name in (arguments.basis, arguments.density_fit or "default"):
        if not _BASIS_NAME.fullmatch(name):
            raise ValueError(f"{name[:60]!r} is not the name of a basis set, like cc-pvdz.")
    pyscf = import_pyscf()
    try:
        # PySCF prints and warns before it raises.
        with warnings.catch_warnings(action="ignore"), redirect_stdout(StringIO()):
            mol = _molecule(pyscf, geometry, arguments)
            mean_field, v_shape = _mean_field(pyscf, mol, arguments)
    except (pyscf.lib.exceptions.BasisNotFoundError, KeyError, FileNotFoundError) as error:
        reason = " ".join(str(error).split())
        raise ValueError(
            f"PySCF lacks this basis set for these elements ({reason}). Check its name."
        ) from None
    _refuse_if_too_large(arguments, v_shape, 1 + isinstance(mean_field, pyscf.scf.uhf.UHF))

    progress(
        f"{arguments.file}: {mol.natm} atoms in Å, {arguments.basis}; starting from PySCF"
    )
    if mol.has_ecp():
        progress(f"{arguments.basis} replaces core electrons by a potential")
    mean_field.run()
    if isinstance(mean_field, pyscf.scf.uhf.UHF):
        _descend(mean_field)
    if not mean_field.converged:
        mean_field.mo_coeff = None  # irjax then cools its own Hartree-Fock
    return from_pyscf(mean_field)


def _molecule(pyscf: Any, geometry: xyz.Geometry, arguments: argparse.Namespace) -> Any:
    basis, charge = arguments.basis, arguments.charge or 0
    mol = pyscf.gto.M(
        atom=list(zip(geometry.elements, geometry.positions.tolist(), strict=True)),
        basis=basis,
        ecp={
            x: basis for x in set(geometry.elements) if _has_core_potential(pyscf, basis, x)
        },
        spin=None,
        verbose=0,
    )
    electrons = mol.nelectron - charge
    spin = electrons % 2 if arguments.spin is None else arguments.spin
    if electrons < 1 or electrons + abs(spin) > 2 * mol.nao:
        raise ValueError(
            f"{electrons} electrons with spin {spin} do not fit {mol.nao} orbitals. Check "
            "--charge, --spin and --basis."
        )
    if abs(spin) > electrons or (electrons - spin) % 2:
        raise ValueError(
            f"{electrons} electrons cannot have --spin {spin}. It is the number of unpaired "
            "electrons, 2S, and not the multiplicity."
        )
    mol.charge, mol.spin = charge, spin
    return mol.build()


def _has_core_potential(pyscf: Any, basis: str, element: str) -> bool:
    try:
        return bool(pyscf.gto.basis.load_ecp(basis, element))
    except (RuntimeError, OSError, TypeError):  # for a family that has none at all
        return False


def _mean_field(pyscf: Any, mol: Any, arguments: argparse.Namespace) -> tuple[Any, Any]:
    """It has not been run yet. With it comes the shape that v will have."""
    kind = pyscf.scf.uhf.UHF if mol.spin or arguments.unrestricted else pyscf.scf.hf.RHF
    mean_field = kind(mol).set(chkfile=None, conv_tol=1e-10, max_cycle=100)
    if arguments.density_fit is None:
        return mean_field, (mol.nao,) * 4
    mean_field = mean_field.density_fit(auxbasis=arguments.density_fit or None)
    auxiliary = pyscf.df.addons.make_auxmol(mol, mean_field.with_df.auxbasis)
    return mean_field, (auxiliary.nao, mol.nao, mol.nao)


def _refuse_if_too_large(arguments: argparse.Namespace, v_shape: Any, spins: int) -> None:
    """Before any integral is computed. The solver checks again, with the true sizes."""
    n = v_shape[-1]
    if arguments.cholesky is not None and len(v_shape) == 4:
        limits.require_memory(20 * n**4, n, "to be factorised", "Use --density-fit.")
        v_shape = (n, n, n)
    method = importlib.import_module(f"irjax.molecule.{arguments.command}")
    # A single hydrogen atom needs this window already.
    times = FiniteTempBasis("F", arguments.beta, arguments.wmax or 8.0, arguments.eps).size
    limits.require_room_to_solve(
        getattr(method, arguments.command.upper()), v_shape, spins, times
    )


def _descend(mean_field: Any) -> None:
    """From a saddle point of UHF, such as the spin-symmetric one of a stretched bond."""
    if not any(0 < count < mean_field.mol.nao for count in mean_field.nelec):
        return
    for _ in range(_STABILITY_ROUNDS):
        orbitals, _, stable, _ = mean_field.stability(return_status=True)
        if stable:
            return
        mean_field.kernel(mean_field.make_rdm1(orbitals, mean_field.mo_occ))
