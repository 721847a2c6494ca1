"""What the lattice solvers and the gap equation return."""

from typing import Annotated, Any

import jax

from irjax._arrays import xp
from irjax._checks import require_type
from irjax._devices import ONE_DEVICE, Devices
from irjax._pytree import pytree, static
from irjax.engine.outcome import EngineResult
from irjax.engine.spin import Spin
from irjax.iterative.convergence import Convergence
from irjax.lattice.hubbard import Hubbard
from irjax.lattice.multi_orbital import MultiOrbital, spin_of, with_orbitals
from irjax.lattice.order import Order
from irjax.linalg import host
from irjax.linalg.hermitian import packed, unpacked
from irjax.sampling.half_axis import HalfAxis, half_axis

# The field that holds each susceptibility.
CHANNELS = {"spin": "chi_spin_iw", "charge": "chi_charge_iw", "bare": "chi0_iw"}


@pytree
class Result(EngineResult):
    """A solution, with `converged`, `iterations` and `residuals`.

    Functions of frequency are [frequency, *mesh], for one spin. With several orbitals, G and
    Σ̃ end in [a, b], and a susceptibility is the physical one, Σ_ab χ_aa,bb. With spinors, G
    and Σ̃ are between spin orbitals, and a susceptibility is half of that of the charge, or
    of the mean component of σ. Without spin-orbit coupling, that is again the one of one
    spin.

    Attributes:
        mu: The chemical potential; for `Hubbard`, less the uniform Hartree-Fock shift.
        filling: The electrons in a cell.
        stoner: |U| max χ₀(q, 0), or the largest eigenvalue of χ₀(q, 0) S.
        energy: That of a cell.
        frequencies: The positive fermionic sampling frequencies ν.
        g_iw: Ĝ(k, iν) = 1/(iν + μ - ε - sigma_exchange - sigma_iw).
        sigma_iw: The dynamic self-energy.
        sigma_exchange: The static self-energy of V(q), less its mean, on the mesh. With
            several orbitals, that of Hartree-Fock, as [a, b].
        bosonic_frequencies: The bosonic sampling frequencies Ω, from zero up.
        chi0_iw: The bubble χ₀(q, iΩ) of the dressed G.
        chi_spin_iw: χ₀ with the spin ladder of the method: χ₀ itself, except in FLEX.
        chi_charge_iw: χ₀ with its charge ladder: χ₀ itself in GF2. Neither is the response
            of a self-consistent theory to a field: `irjax.static_susceptibility` is.
        diagnosis: Whether G and Σ fit in the basis: the worse of their two diagnoses.
        beta: The inverse temperature.
        model: The model that was solved.
        method: "hartree-fock", "second-order", "rpa", "gf2", "gw", "flex", "tpsc",
            "dual-fermions", or "custom" for `solve`.
    """

    _shown = "method", "mu", "stoner", "converged", "iterations"

    filling: jax.Array
    stoner: jax.Array
    sigma_exchange: Annotated[jax.Array, "*mesh ..."]
    bosonic_frequencies: Annotated[jax.Array, "Ω"]
    chi0_iw: Annotated[jax.Array, "Ω *mesh"]
    chi_spin_iw: Annotated[jax.Array, "Ω *mesh"]
    chi_charge_iw: Annotated[jax.Array, "Ω *mesh"]
    model: Hubbard | MultiOrbital
    method: str = static()
    _devices: Devices = ONE_DEVICE
    _distance: Any = None  # 1 - S of the method's own ladders
    _scale: Any = None  # of the interaction in them, which is one within the tolerance

    @property
    def density_matrix(self) -> Annotated[jax.Array, "a b"]:
        """⟨c†_b c_a⟩ within a cell, of both spins, or between spinors, as [a, b]."""
        g = self.g_iw if isinstance(self.model, MultiOrbital) else self.g_iw[..., None, None]
        return _local_density(spin_of(self.model), half_axis(self.basis), g)

    @property
    def occupations(self) -> Annotated[jax.Array, "a"]:
        """The electrons in each orbital."""
        return _by_orbital(spin_of(self.model), self.density_matrix)


@pytree
class OrderedResult(EngineResult):
    """A solution that may be magnetic or superconducting. It also has `converged`.

    Its matrices are between the rows that `frame` names, on the model's mesh:

        "plain"   spin orbitals, with the spin as the fast index
        "spiral"  the same, but the spin down is at k + Q
        "cells"   the spin orbitals of each cell of the magnetic period in turn
        "nambu"   the orbitals of c_k↑, and then those of c†_-k↓

    Attributes:
        order_parameter: Of a magnet, the mean |⟨σ⟩| of the interacting sites, which is
            |n↑ - n↓|; what a field adds to an antiferromagnet is left out. Of a
            superconductor, the largest |⟨c↓ c↑⟩|, be it on a site or on a bond. It is zero
            if there is no order.
        moments: ⟨σ⟩ of each interacting site in the first cell, as [site, 3].
        occupations: The electrons in each orbital of that cell.
        mu, filling, energy: As in a `Result`, for one cell of the model.
        stoner: The factor of FLEX's ladder, or None.
        frequencies: The positive fermionic sampling frequencies ν.
        g_iw: Ĝ on them, as [frequency, *mesh, i, j].
        sigma_iw: The dynamic self-energy, likewise.
        sigma_static: That of Hartree-Fock, as [i, j]. Where the model leaves out its
            paramagnetic part, so does this.
        diagnosis: Whether G and Σ fit in the basis.
        beta: The inverse temperature.
        model, field: What was solved.
        method: "hartree-fock", "gf2" or "flex".
    """

    _shown = "method", "order", "order_parameter", "mu", "converged", "iterations"

    order_parameter: jax.Array
    moments: Annotated[jax.Array, "site 3"]
    occupations: Annotated[jax.Array, "a"]
    filling: jax.Array
    stoner: jax.Array | None
    sigma_static: Annotated[jax.Array, "i j"]
    model: Hubbard | MultiOrbital
    field: jax.Array | None
    method: str = static()
    _order: Order
    _distance: Any  # 1 - S of the method's own ladders
    _devices: Devices = ONE_DEVICE

    @property
    def order(self) -> str:
        """What was asked for. A `Magnet` is "magnet", and a field alone "ferromagnet"."""
        return self._order.name

    @property
    def frame(self) -> str:
        return self._order.frame

    @property
    def wave_vector(self) -> Annotated[Any, "axis"]:
        """Q, in radians."""
        return self._order.wave_vector

    @property
    def gap_iw(self) -> Annotated[jax.Array, "ν *mesh ..."]:
        """A superconductor's anomalous self-energy φ(k, iν), with its static part.

        With several orbitals it ends in [a, b]. The gap in the spectrum is about φ/Z.
        """
        if self.frame != "nambu":
            raise AttributeError("Only a superconductor has gap_iw.")
        n = self.g_iw.shape[-1] // 2
        static = self.sigma_static.reshape(
            *self.converged.shape, *[1] * (1 + len(self._order.mesh)), 2 * n, 2 * n
        )
        gap = (self.sigma_iw + static)[..., :n, n:]
        return gap[..., 0, 0] if isinstance(self.model, Hubbard) else gap


def require_result(result: object, kind: Any = Result) -> None:
    remedy = "This is for the normal state, solved without order or field."
    require_type(
        result,
        kind,
        "result must be a lattice.Result",
        remedy * isinstance(result, OrderedResult),
    )


def require_one_result(result: Any, kind: Any = Result) -> None:
    require_result(result, kind)
    if result.is_batch:
        raise ValueError("This is a batch of results. Use jax.vmap, or take one of them.")


def require_channel(channel: str) -> None:
    if channel not in CHANNELS:
        raise ValueError(f"channel must be 'spin', 'charge' or 'bare', got {channel!r}.")


def as_orbitals(result: Result) -> tuple[MultiOrbital, jax.Array]:
    """The model and G, with one band as one orbital."""
    is_band = isinstance(result.model, Hubbard)
    return with_orbitals(result.model), result.g_iw[
        ..., None, None
    ] if is_band else result.g_iw


@host.light
def _local_density(spin: Spin, axis: HalfAxis, g: jax.Array) -> jax.Array:
    local = g.mean(axis=tuple(range(1, g.ndim - 2)))
    return spin.degeneracy * unpacked(axis.fermions.matsubara_sum(packed(local)))


@host.light
def _by_orbital(spin: Spin, x: jax.Array) -> jax.Array:
    return xp.diagonal(x).real.reshape(-1, spin.rows).sum(axis=1)


@pytree
class GapResult(Convergence):
    """The leading solution of the gap equation, with `converged` and `iterations`.

    Attributes:
        eigenvalue: λ, which reaches 1 at the transition.
        frequencies: The positive sampling frequencies ν.
        gap_iw: Δ(k, iν) on them, as [frequency, *mesh]. Its largest real or imaginary part
            is 1. The real part is even in ν, and the imaginary part odd. With several
            orbitals it ends in [a, b]; then, or with `count`, its largest element is 1.
        channel: "singlet" or "triplet", or "mixed" for spinors.
    """

    _shown = "eigenvalue", "channel", "converged", "iterations"

    eigenvalue: jax.Array
    frequencies: Annotated[jax.Array, "ν"]
    gap_iw: Annotated[jax.Array, "*count ν *mesh ..."]
    channel: str = static()
