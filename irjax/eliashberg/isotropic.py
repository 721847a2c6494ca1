"""A constant density of states, with μ* at a cutoff."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from irjax._arrays import einsum, is_traced, matmul
from irjax._checks import finite_real, inspected, real_number
from irjax.eliashberg.equations import Equations, Normal, Pairing, Parity, Propagators
from irjax.eliashberg.model import Model
from irjax.eliashberg.spectrum import Spectrum, require_spectrum
from irjax.eliashberg.wide_band import WideBand
from irjax.fitting.diagnosis import Diagnosis, diagnose_solution
from irjax.sampling.half_axis import HalfAxis

# What the closed forms leave of the infinite band still has a weak tail beyond any window.
_WINDOW_IN_PHONONS = 100


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Isotropic(Model):
    """One or several infinitely wide, flat bands. With R = √(ω² + Δ²):

        Z_n = 1 + (πT/ω_n) Σ_m λ(n - m) ω_m/R_m
        Z_n Δ_n = πT Σ_m [λ(n - m) - μ* w_m] Δ_m/R_m

    The sums run to infinity, and w_m = clip(cutoff/2πT - m, 0, 1) for m ≥ 0.

    Attributes:
        spectrum: α²F(ω), or α²F_ij(ω).
        mu_star: The Coulomb pseudopotential; for several bands, the matrix μ*_ij.
        cutoff: The Matsubara frequency ω_c at which μ* holds, in meV.
    """

    _leaves = ("spectrum", "mu_star", "cutoff")
    spectrum: Spectrum
    mu_star: jax.Array | None
    cutoff: jax.Array | None

    def __init__(self, spectrum: Spectrum, mu_star: Any = None, cutoff: Any = None) -> None:
        require_spectrum(spectrum, one_band=False)
        if mu_star is not None:
            mu_star = _checked_mu_star(mu_star, spectrum.alpha2f.shape[:-1])
        if cutoff is not None:
            cutoff = inspected(
                real_number(cutoff, "cutoff"),
                lambda w: w > spectrum._typical,
                "cutoff is in meV, and must lie above the phonons. Ten times the highest is "
                "usual.",
            )
        elif mu_star is not None:
            if is_traced(mu_star) or np.asarray(mu_star).any():
                raise ValueError(
                    "mu_star has a meaning only with its cutoff. Give cutoff in meV; ten "
                    "times the highest phonon energy is usual."
                )
            mu_star = None
        self._set(spectrum=spectrum, mu_star=mu_star, cutoff=cutoff)

    def __repr__(self) -> str:
        return f"Isotropic({self.spectrum!r}, mu_star={self.mu_star}, cutoff={self.cutoff})"

    def _window(self) -> float:
        return _WINDOW_IN_PHONONS * self.spectrum._highest

    def _equations(self, axis: HalfAxis) -> Equations:
        return _FlatBands(self, axis)

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.spectrum.alpha2f.shape[:-1][:1]


class _FlatBands(Equations):
    """The states are the bands, each integrated over ε. Then χ = 0."""

    def __init__(self, model: Isotropic, axis: HalfAxis) -> None:
        super().__init__(axis, model.spectrum._typical)
        self.states = self.coulomb_states = bands = max(model._shape, default=1)
        coupling = model.spectrum._on_matsubara(axis.wn_b.frequencies)
        coupling = coupling.reshape(-1, bands, bands)
        self.coupling = self.in_time(coupling)

        wide = WideBand.of(axis)
        self.normal_z = 1 + matmul(wide.signs, coupling.sum(2))
        self.tails = einsum("nv,vij->nij", wide.tails, coupling)
        self.mu_star = jnp.zeros((bands, bands), coupling.dtype)
        self.weights = jnp.zeros(len(self.omega), coupling.dtype)
        self.harmonic_sum = jnp.zeros((), coupling.dtype)
        if model.mu_star is not None and model.cutoff is not None:
            self.mu_star = model.mu_star.reshape(bands, bands)
            count = model.cutoff * self.beta / (2 * jnp.pi)
            self.weights = 2 / self.beta * wide.cutoff_weights(count)
            self.harmonic_sum = _harmonic_sum(count)

    def propagators(self, x: Normal, phi_squared: jax.Array | float) -> Propagators:
        pair = jnp.pi / jnp.sqrt((self.omega * x.z) ** 2 + phi_squared)
        return Propagators(pair, jnp.zeros_like(pair))

    def attraction(self, values: jax.Array, parity: Parity) -> jax.Array:
        return self.convolution(
            lambda x: jnp.sum(self.coupling * x[:, None], axis=2), values, parity
        )

    def start(self) -> Normal:
        return super().start()._replace(z=self.normal_z)

    def normal_step(
        self, x: Normal, phi_squared: jax.Array | float = 0.0
    ) -> tuple[Normal, Propagators]:
        # ωZ π/√Θ tends to π, whose sum has a closed form.
        p = self.propagators(x, phi_squared)
        rest = -phi_squared * p.pair**2 / (jnp.pi + self.omega * jnp.abs(x.z) * p.pair)
        z = self.normal_z + self.attraction(rest, Parity.ODD) / self.omega
        return Normal(z, jnp.zeros_like(x.shift), jnp.zeros_like(x.mu)), p

    def pairing_step(self, p: Propagators, phi: Pairing) -> Pairing:
        # φ π/√Θ tends to π/|ω| times the constant part of φ, and likewise.
        rest = p.pair * phi.total - jnp.pi / self.omega * phi.constant
        retarded = self.attraction(rest, Parity.EVEN) + matmul(self.tails, phi.constant)
        pairs = matmul(self.weights, rest) + self.harmonic_sum * phi.constant
        return Pairing(retarded, -matmul(self.mu_star, pairs))

    def diagnosis(self, x: Normal, p: Propagators) -> Diagnosis:
        rest = self.axis.wn.fit(p.pair - jnp.pi / self.omega)
        return diagnose_solution(self.axis.wn.basis, rest, rest)


def _harmonic_sum(count: jax.Array) -> jax.Array:
    """πT Σ_m w_m/|ω_m|."""
    whole, digamma = jnp.floor(count), jax.scipy.special.digamma
    return digamma(whole + 0.5) - digamma(0.5) + (count - whole) / (whole + 0.5)


def _checked_mu_star(value: Any, shape: tuple[int, ...]) -> jax.Array:
    mu_star = finite_real(value, "mu_star")
    if mu_star.shape == shape:
        return mu_star
    if not (is_traced(mu_star) or mu_star.shape or mu_star):
        return jnp.zeros(shape, mu_star.dtype)
    if shape:
        raise ValueError(
            f"With {shape[0]} bands, mu_star must be a matrix of shape {shape}, but "
            f"has shape {mu_star.shape}. For a uniform repulsion, μ*_ij = μ* N_j/ΣN."
        )
    raise ValueError(
        f"mu_star must be one number, but has shape {mu_star.shape}. Use jax.vmap for "
        "several values."
    )
