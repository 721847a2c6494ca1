"""A Hamiltonian from a PySCF mean field."""

import warnings
from typing import Any

import numpy as np

from irjax._extras import import_extra
from irjax._memory import require_host_memory
from irjax.molecule.hamiltonian import Hamiltonian


def from_pyscf(mean_field: Any) -> Hamiltonian:
    """The Hamiltonian of a mean field, in its atomic orbitals.

    RHF gives a restricted system, and UHF or ROHF an unrestricted one. Density fitting
    gives factorised integrals. If the mean field has been run, its density is the guess.
    """
    require_supported(mean_field)
    mol, h = mean_field.mol, np.asarray(mean_field.get_hcore())
    n = h.shape[-1]
    if is_density_fitted(mean_field):
        if "jfit" in str(mean_field.with_df.auxbasis).lower():
            warnings.warn(
                f"{mean_field.with_df.auxbasis} fits only the Coulomb matrix, and costs "
                "accuracy in exchange and correlation. Give density_fit a JKFIT or RI "
                "auxbasis.",
                RuntimeWarning,
                stacklevel=2,
            )
        v = fitted_factors(mean_field.with_df, n)
    else:
        v = _exact_integrals(mean_field, n)
    guess = None if mean_field.mo_coeff is None else np.asarray(mean_field.make_rdm1())
    return Hamiltonian(
        h,
        v,
        tuple(mean_field.nelec) if is_unrestricted(mean_field) else mol.nelectron,
        mean_field.energy_nuc(),
        overlap=mean_field.get_ovlp(),
        guess=guess,
    )


def import_pyscf() -> Any:
    return import_extra("pyscf", "Work with an XYZ file or a mean field")


def require_supported(mean_field: Any) -> None:
    scf = import_pyscf().scf
    if not isinstance(mean_field, scf.hf.RHF | scf.uhf.UHF) or hasattr(mean_field, "cell"):
        raise TypeError(
            f"Expected a molecular RHF, ROHF or UHF mean field of PySCF, or its Kohn-Sham "
            f"kin, got {type(mean_field).__name__}. Make one as pyscf.scf.RHF(mol).run()."
        )
    if getattr(mean_field, "with_solvent", None) is not None:
        raise ValueError(
            "A solvent model is not part of a Hamiltonian. Pass mean_field.undo_solvent()."
        )
    if mean_field.mol.spin and not is_unrestricted(mean_field):
        raise ValueError("The molecule has unpaired electrons. Use ROHF or UHF.")


def is_unrestricted(mean_field: Any) -> bool:
    scf = import_pyscf().scf
    return isinstance(mean_field, scf.uhf.UHF | scf.rohf.ROHF)


def is_density_fitted(mean_field: Any) -> bool:
    """If only the Coulomb matrix is fitted, the integrals count as exact."""
    fit = getattr(mean_field, "with_df", None)
    return isinstance(fit, import_pyscf().df.DF) and not getattr(
        mean_field, "only_dfj", False
    )


def fitted_factors(fit: Any, n: int) -> Any:
    unpack = import_pyscf().lib.unpack_tril
    needed = 16 * fit.get_naoaux() * n**2
    require_host_memory(
        needed, f"{n} orbitals", "for their factors", "Use a smaller basis set."
    )
    return np.concatenate([unpack(block) for block in fit.loop()])


def _exact_integrals(mean_field: Any, n: int) -> Any:
    remedy = "Use density fitting, as in mean_field.density_fit()."
    require_host_memory(16 * n**4, f"{n} orbitals", "for their four-index integrals", remedy)
    # A model Hamiltonian is put into _eri, where PySCF also caches its own.
    packed = mean_field._eri
    if packed is None:
        packed = mean_field.mol.intor("int2e", aosym="s8")
    return import_pyscf().ao2mo.restore(1, packed, n)
