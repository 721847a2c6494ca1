"""One band that is known only by its density of states."""

from dataclasses import dataclass
from typing import Annotated, Any

import jax
import numpy as np

from irjax._arrays import working_rounding, xp
from irjax._checks import finite_real, inspected, real_number
from irjax.engine.filling import Filled
from irjax.linalg.piecewise_linear import widths
from irjax.sampling.basis_set import FiniteTempBasisSet, require_concrete


class _Band(Filled):
    u: jax.Array

    def choose_bases(self, beta: float, eps: float | None = None) -> FiniteTempBasisSet:
        """Bases whose ω_max covers the spectra of G and Σ."""
        require_concrete(self)
        return self._bases_for(self._edges(), 2, abs(float(self.u)), beta, eps)

    def _edges(self) -> Any:
        raise NotImplementedError

    def _set_couplings(self, u: Any, mu: Any, filling: Any) -> None:
        self._set_filling(mu, filling, capacity=2)
        self._set(u=real_number(u, "u"))

    def __repr__(self) -> str:
        return self._described(f"u={self.u}")


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Bethe(_Band):
    """The Hubbard model on the Bethe lattice, whose band is a semicircle from -2t to 2t.

    Give either `mu` or `filling`. Change a field with `dataclasses.replace`.

    Attributes:
        u: The on-site interaction U.
        mu: The chemical potential, which is U/2 at half filling.
        filling: Electrons per site, of both spins: between 0 and 2.
        hopping: t.
    """

    u: jax.Array
    mu: jax.Array | None
    filling: jax.Array | None
    hopping: jax.Array

    def __init__(
        self, u: Any, mu: Any = None, *, filling: Any = None, hopping: Any = 1.0
    ) -> None:
        self._set_couplings(u, mu, filling)
        self._set(hopping=real_number(hopping, "hopping"))

    def _edges(self) -> Any:
        return np.array([-2, 2]) * float(self.hopping)


@dataclass(frozen=True, eq=False, repr=False, init=False)
class DensityOfStates(_Band):
    """A Hubbard model whose band has this density of states. The rest is as for `Bethe`.

    Attributes:
        energies: Ascending, at any spacing.
        dos: The density there, which is linear in between and zero outside. It is scaled to
            hold one state of each spin.
    """

    energies: Annotated[jax.Array, "ε"]
    dos: Annotated[jax.Array, "ε"]
    u: jax.Array
    mu: jax.Array | None
    filling: jax.Array | None

    def __init__(
        self,
        energies: Annotated[Any, "ε"],
        dos: Annotated[Any, "ε"],
        u: Any,
        mu: Any = None,
        *,
        filling: Any = None,
    ) -> None:
        self._set_couplings(u, mu, filling)
        energies, dos = finite_real(energies, "energies"), finite_real(dos, "dos")
        if energies.ndim != 1 or len(energies) < 2 or dos.shape != energies.shape:
            raise ValueError(
                "energies and dos must be two lists of one length, at least 2, but have "
                f"shapes {energies.shape} and {dos.shape}."
            )
        self._set(
            energies=inspected(
                energies,
                lambda x: (x[1:] > x[:-1]).all(),
                "energies must ascend. Sort them, and remove repeated ones.",
            ),
            dos=inspected(
                dos,
                lambda x: (
                    (x.max() > 0) & (x.min() >= -(working_rounding() ** 0.5) * x.max())
                ),
                "dos must not be negative, nor all zero. Clip what smearing left below.",
            ),
        )

    def _edges(self) -> Any:
        return np.asarray(self.energies)[[0, -1]]


def is_symmetric(dos: Any, energies: Any) -> Any:
    mirrored = (
        2 * xp.sum(widths(energies) * dos * energies) / xp.sum(widths(energies) * dos)
        - energies
    )
    change = xp.interp(mirrored, energies, dos, 0, 0) - dos
    return xp.sum(widths(energies) * xp.abs(change)) <= 1e-2 * xp.sum(widths(energies) * dos)
