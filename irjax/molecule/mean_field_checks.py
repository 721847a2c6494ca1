"""Each way in which `from_pyscf` could give another Hamiltonian than the user means."""

import re
import warnings
from typing import Any

import numpy as np

from irjax.molecule.integrals import is_factorised

# Shares of the Coulomb energy: rounding and screening, a numerical approximation, and one
# that PySCF is known to make.
_SAME, _NEAR, _NEAR_IF_APPROXIMATE = 1e-7, 1e-4, 1e-2
_FOR_COULOMB = re.compile(r"[jc][-_]?fit|/j$")


def warn_if_for_coulomb_alone(pyscf: Any, fit: Any) -> None:
    chosen = fit.auxbasis or getattr(fit.auxmol, "basis", None)
    for name in chosen.values() if isinstance(chosen, dict) else [chosen]:
        if not isinstance(name, str):
            continue
        # The name of PySCF's file tells what "weigend" and "demon" do not.
        file = pyscf.gto.basis.ALIAS.get(re.sub(r"[-_ ]", "", name.lower()), name)
        if _FOR_COULOMB.search(str(file).lower()):
            warnings.warn(
                f"{name} fits only the Coulomb matrix, and costs accuracy in exchange and "
                "correlation. Give density_fit a JKFIT or RI auxbasis.",
                RuntimeWarning,
                stacklevel=3,
            )
            return


def require_same_energy(
    mean_field: Any, h: Any, v: Any, density: Any, is_approximate: bool
) -> None:
    """That of Hartree-Fock, from this density. The mean field must be a spare copy."""
    by_spin = density if density.ndim == 3 else np.stack([density / 2] * 2)
    coulomb, exchange = _coulomb_and_exchange(v, by_spin)
    one_body = np.sum(h * by_spin.conj()).real
    mean_field.verbose, mean_field.scf_summary = 0, {}
    if hasattr(mean_field, "xc"):  # whose functional is no part of the Hamiltonian
        j, k = mean_field.get_jk(mean_field.mol, by_spin)
        theirs = one_body + np.sum((j[0] + j[1] - k) * by_spin.conj()).real / 2
    else:
        theirs = mean_field.energy_elec(density)[0]
    difference = abs(one_body + coulomb - exchange - theirs)
    scale = abs(coulomb) + abs(exchange) + 1e-4 * abs(one_body)
    message = (
        f"The integrals miss the mean field's own energy by {difference:.1e} Hartree, so it "
        "has another interaction, as with a replaced get_jk or get_veff. Put that into "
        "mean_field._eri, or make a Hamiltonian of your own integrals."
    )
    if not difference <= (_NEAR_IF_APPROXIMATE if is_approximate else _NEAR) * scale:
        raise ValueError(message)
    if difference > _SAME * scale and not is_approximate:
        warnings.warn(message, RuntimeWarning, stacklevel=3)


def _coulomb_and_exchange(v: Any, by_spin: Any) -> tuple[float, float]:
    """Their energies, with no second array the size of v."""
    total = by_spin.sum(axis=0)
    if is_factorised(v.shape):
        coulomb = np.sum(np.tensordot(v, total.T, 2) ** 2)
        exchange = sum(np.sum(y * y.mT) for y in (x @ by_spin for x in v))
    else:
        coulomb = np.sum(np.tensordot(v, total.T, 2) * total.T)
        exchange = sum(np.einsum("ijkl,jk->il", v, x).ravel() @ x.T.ravel() for x in by_spin)
    return coulomb.real / 2, exchange.real / 2
