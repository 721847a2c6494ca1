"""The Hamiltonian of a molecule, and the choice of bases for it."""

import math
import os
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from irjax._arrays import as_inexact, freeze, is_traced, nan_unless, rounding_of
from irjax._checks import positive_number, whole_number
from irjax._pytree import Frozen
from irjax.formats import fcidump
from irjax.offline.expansion import MAX_LAMBDA
from irjax.sampling.basis_set import FiniteTempBasisSet

# Σ has poles out to 1.5 bandwidths at second order, and a tail beyond at higher ones.
_WINDOW_IN_BANDWIDTHS = 8.0


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Hamiltonian(Frozen):
    """H = constant + Σ h_ij c†_iσ c_jσ + ½ Σ v_ijkl c†_iσ c†_kσ' c_lσ' c_jσ.

    Change a field with `dataclasses.replace`.

    Attributes:
        h: The one-electron integrals, in real orthonormal orbitals.
        v: The two-electron integrals (ij|kl), in chemists' notation.
        n_electrons: An even number.
        constant: The nuclear repulsion, plus the energy of any frozen core.
    """

    _leaves = ("h", "v", "constant")
    _static = ("n_electrons",)
    h: jax.Array
    v: jax.Array
    n_electrons: int
    constant: jax.Array

    def __init__(self, h: Any, v: Any, n_electrons: int, constant: Any = 0.0) -> None:
        h, v = as_inexact(h, "h"), as_inexact(v, "v")
        constant = as_inexact(constant, "constant")
        n = len(h) if h.ndim else 0
        if (h.shape, v.shape, constant.shape) != ((n,) * 2, (n,) * 4, ()):
            raise ValueError(
                "h, v and constant must have shapes (n, n), (n, n, n, n) and (), got "
                f"{h.shape}, {v.shape} and {constant.shape}. Unpack packed integrals."
            )
        n_electrons = whole_number(n_electrons, "n_electrons", minimum=0)
        if n_electrons % 2 or not 0 < n_electrons < 2 * n:
            raise ValueError(
                f"{n_electrons} electrons in {n} orbitals are not supported. The number "
                "must be even, and fill at least one orbital but not all of them."
            )
        self._set(
            h=_checked_integrals(h, "h", [(1, 0)]),
            v=_checked_integrals(v, "v", [(1, 0, 2, 3), (2, 3, 0, 1)]),
            constant=_checked_integrals(constant, "constant", []),
            n_electrons=n_electrons,
        )

    @property
    def n_orbitals(self) -> int:
        return self.h.shape[-1]

    def choose_bases(self, beta: float, eps: float | None = None) -> FiniteTempBasisSet:
        """Bases whose ω_max covers the spectra of G, Σ and W.

        Λ is rounded up to a power of two, so that similar systems share one
        expansion and one compiled solver.
        """
        beta = positive_number(beta, "beta")
        if is_traced(self):
            raise TypeError(
                "choose_bases sets the size of arrays, so it needs a concrete system. "
                "Call it outside jit, grad and vmap, and pass the bases in."
            )
        lambda_ = max(1.0, beta * _WINDOW_IN_BANDWIDTHS * self._bandwidth())
        if lambda_ > MAX_LAMBDA:
            raise ValueError(
                f"At beta = {beta:g} this system needs Λ = {lambda_:.2g}, beyond the "
                f"limit of {MAX_LAMBDA:g}. Use beta below {beta * MAX_LAMBDA / lambda_:.2g}."
            )
        lambda_ = min(2.0 ** math.ceil(math.log2(lambda_)), MAX_LAMBDA)
        return FiniteTempBasisSet(beta, lambda_ / beta, eps)

    def __repr__(self) -> str:
        return f"Hamiltonian({self.n_electrons} electrons, h={np.shape(self.h)})"

    def _bandwidth(self) -> float:
        """The spread of the mean-field levels of a uniform density, plus the repulsion."""
        h, v = np.asarray(self.h), np.asarray(self.v)
        filling = self.n_electrons / (2 * len(h))
        fock = h + filling * (2 * np.einsum("ijkk->ij", v) - np.einsum("ikkj->ij", v))
        return float(np.ptp(np.linalg.eigvalsh(fock)) + max(v.max(), -v.min()))

    def _symmetrised(self) -> Self:
        """The same system, whose gradient then has the symmetries of its integrals."""
        v = self.v + self.v.transpose(1, 0, 2, 3)
        v = v + v.transpose(0, 1, 3, 2)
        v = v + v.transpose(2, 3, 0, 1)
        return self._replace(h=(self.h + self.h.T) / 2, v=v / 8)


def read_fcidump(path: str | os.PathLike[str]) -> Hamiltonian:
    """Read the restricted, closed-shell integrals of an FCIDUMP file."""
    return Hamiltonian(*fcidump.read(path))


def _checked_integrals(x: Any, name: str, symmetries: list[tuple[int, ...]]) -> Any:
    if np.iscomplexobj(x):
        raise TypeError(f"{name} is complex. Transform to real orbitals.")
    precision = max(1e-8, 100 * rounding_of(x))
    if is_traced(x):
        errors = [jnp.abs(x - x.transpose(axes)).max() for axes in symmetries]
        return nan_unless(
            jnp.all(jnp.array(errors) <= precision * jnp.abs(x).max()), x * 1.0
        )
    x = np.asarray(x)
    if not np.isfinite(x).all():
        raise ValueError(f"{name} holds NaN or infinity. Check how it was computed.")
    for axes in symmetries:
        if np.abs(x - x.transpose(axes)).max() > precision * np.abs(x).max():
            raise ValueError(
                f"{name} differs from {name}.transpose{axes}. It must have the symmetries "
                "of real orbitals, with v in chemists' notation, (ij|kl)."
            )
    return freeze(x.astype(np.float64, copy=False))
