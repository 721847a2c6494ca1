"""A density of states that depends on energy, with the bare Coulomb repulsion."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from irjax._arrays import is_traced, matmul
from irjax._checks import finite_real, inspected
from irjax.eliashberg.equations import Equations, Normal, Parity, Propagators
from irjax.eliashberg.hilbert import hat_areas, hat_areas_below_zero, hat_transforms
from irjax.eliashberg.model import Model, warn_if_narrow, window_of_band
from irjax.eliashberg.spectrum import (
    Spectrum,
    coupling_at,
    highest_energy,
    require_spectrum,
    typical_energy,
)
from irjax.sampling.half_axis import HalfAxis


@dataclass(frozen=True, eq=False, repr=False, init=False)
class FullBandwidth(Model):
    """One band with the density of states N(ε). The phonons couple all energies alike:

        K(iν) = -λ(iν)/N(0),  and the Coulomb repulsion is coulomb(ε, ε')/N(0).

    The chemical potential keeps the number of electrons that lie below ε = 0.

    Attributes:
        spectrum: α²F(ω).
        energies: ε in meV from the Fermi energy, ascending.
        dos: N(ε), which is linear between the energies and zero outside. Only its shape
            matters, so any unit will do.
        coulomb: The dimensionless μ = N(0) W, with N(0) for one spin. Or the matrix
            N(0) W(ε, ε') on the energies. It acts over their whole range.
    """

    _leaves = ("spectrum", "energies", "dos", "coulomb")
    spectrum: Spectrum
    energies: jax.Array
    dos: jax.Array
    coulomb: jax.Array

    def __init__(
        self, spectrum: Spectrum, energies: Any, dos: Any, *, coulomb: Any = 0.0
    ) -> None:
        require_spectrum(spectrum, one_band=True)
        energies, dos = finite_real(energies, "energies"), finite_real(dos, "dos")
        coulomb = finite_real(coulomb, "coulomb")
        if energies.ndim != 1 or len(energies) < 2 or dos.shape != energies.shape:
            raise ValueError(
                "energies and dos must be lists of one length, at least 2, but have "
                f"shapes {energies.shape} and {dos.shape}."
            )
        if coulomb.shape not in ((), energies.shape * 2):
            raise ValueError(
                f"coulomb must be one number or a matrix of shape {energies.shape * 2}, but "
                f"has shape {coulomb.shape}."
            )
        energies = inspected(
            energies,
            lambda e: (e[1:] > e[:-1]).all() & (e[0] < 0) & (e[-1] > 0),
            "energies must ascend strictly, from below 0 to above. Measure them in meV from "
            "the Fermi energy.",
        )
        dos = inspected(
            dos,
            lambda n, e: (
                (jnp if is_traced(n, e) else np).interp(0.0, e, n) > 1e-6 * abs(n).max()
            ),
            "The density of states must be positive at the Fermi energy, which is 0. Check "
            "that the material is a metal, and that energies are measured from there.",
            energies,
        )
        self._set(spectrum=spectrum, energies=energies, dos=dos, coulomb=coulomb)

    def __repr__(self) -> str:
        return f"FullBandwidth({self.spectrum!r}, {jnp.shape(self.energies)[-1]} energies)"

    def _window(self) -> float:
        warn_if_narrow(
            np.ptp(np.asarray(self.energies)), float(typical_energy(self.spectrum))
        )
        return window_of_band(
            np.abs(np.asarray(self.energies)).max(), highest_energy(self.spectrum)
        )

    def _equations(self, axis: HalfAxis) -> Equations:
        return _Band(self, axis)

    @property
    def _shape(self) -> tuple[int, ...]:
        return ()

    @property
    def _gap_shape(self) -> tuple[int, ...]:
        return self.coulomb.shape[:1]

    @property
    def _kernel_size(self) -> int:
        return 10 * len(self.energies)


class _Band(Equations):
    """Only the constant part of φ can depend on ε, and only if the repulsion does."""

    def __init__(self, model: FullBandwidth, axis: HalfAxis) -> None:
        super().__init__(axis, typical_energy(model.spectrum))
        self.states, self.coulomb_states = 1, max(model._gap_shape, default=1)
        self.coupling = self.in_time(coupling_at(model.spectrum, axis.bosons.frequencies))
        self.energies, self.coulomb = model.energies, jnp.atleast_2d(model.coulomb)
        self.dos = model.dos / jnp.interp(0.0, model.energies, model.dos)

    def propagators(self, x: Normal, phi_squared: jax.Array | float) -> Propagators:
        # (iR + ξ)/Θ = -1/(iR - ξ)
        r = jnp.sqrt((self.omega * x.z) ** 2 + phi_squared)
        z = lax.complex(*jnp.broadcast_arrays(self.unit * (x.mu - x.shift), r))
        integrals = -self.dos * hat_transforms(self.energies, z)
        if self.coulomb_states == 1:
            integrals = self.gathered(integrals)
        return Propagators(integrals.imag / r, integrals.real)

    def attraction(self, values: jax.Array, parity: Parity) -> jax.Array:
        coupling = self.coupling[:, None]
        return self.convolution(lambda x: coupling * x, self.gathered(values), parity)

    def repulsion(self, f: jax.Array) -> jax.Array:
        return matmul(self.coulomb, self.axis.fermions.matsubara_sum(f))

    def missing_electrons(self, p: Propagators) -> jax.Array:
        # A state holds ½ - T Σ ξ/Θ electrons of each spin.
        areas = hat_areas_below_zero(self.energies) - hat_areas(self.energies) / 2
        return jnp.sum(self.dos * areas) + self.axis.fermions.matsubara_sum(p.level.sum(1))

    def gathered(self, values: jax.Array) -> jax.Array:
        return values.sum(1, keepdims=True)
