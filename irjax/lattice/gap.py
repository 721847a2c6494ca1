"""The leading superconducting instability of a solution.

For one band, the kernel is

    (KΔ)(k, iν) = -(T/N) Σ V(k - k', iν - iν') G(k', iν') G(-k', -iν') Δ(k', iν')

Δ is held as [real parts and then imaginary parts, irreducible k]. The Pauli principle ties
F(k, β - τ) to F(-k, τ), so half of the times are transformed.
"""

import math
from functools import partial
from typing import Any

import jax
import numpy as np

from irjax._arrays import freeze, nan_unless, required, xp
from irjax._checks import require_type, whole_number
from irjax._derivatives import differentiable_if
from irjax._devices import Devices
from irjax._pytree import pytree
from irjax.engine.spin import SPINOR
from irjax.fitting.diagnosis import in_basis
from irjax.iterative.convergence import warn_unless_converged
from irjax.iterative.eigenvalue import explain_eigenvalue, leading_eigenpair, peak_of
from irjax.iterative.implicit import KRYLOV_VECTORS
from irjax.iterative.iteration import Settings
from irjax.kspace.mesh import inverted
from irjax.kspace.operations import Operations
from irjax.lattice.approximation import APPROXIMATIONS, Approximation
from irjax.lattice.diagrams import Coupling, Vertices
from irjax.lattice.grid import Grid, convolution
from irjax.lattice.hubbard import Hubbard, bare_interaction
from irjax.lattice.models import require_room
from irjax.lattice.multi_orbital import spin_of
from irjax.lattice.orbital_gap import MIXED, gaps_of_orbitals
from irjax.lattice.result import GapResult, Result
from irjax.lattice.symmetry import (
    REMEDY,
    Wedge,
    group_of,
    is_symmetric,
    natural_channel,
    wedge_of,
)
from irjax.linalg import host
from irjax.linalg.host import complex_of
from irjax.sampling.half_axis import half_axis

_REMEDY_FOR_ORBITALS = (
    "It must leave each orbital as it is. Use symmetry=None, with count for several gaps."
)
# Arrays the size of G, beside the Krylov space. The result itself is five of them.
_COPIES = 10


def linearised_gap(
    result: Result,
    symmetry: Any = None,
    *,
    channel: str | None = None,
    count: int | None = None,
    tol: float | None = None,
    max_iterations: int = 500,
) -> GapResult:
    """The largest λ, which need not be the largest in magnitude, in

        λ Δ(k) = -(T/N) Σ_k' V(k - k') G(k') G(-k') Δ(k'),  k = (momentum, iν).

    V is the pairing interaction of the result's method, its constant part included. The
    equation is solved on the result's devices, and is differentiable in the result. With
    several orbitals or a `count`, only λ is, and only once.

    Args:
        symmetry: "s", "d" (x² - y²), "dxy", "g", "px", "py" or "pz", on a square or cubic
            lattice. Or pairs (M, ±1) that ask for Δ(Mk) = ±Δ(k). None allows any
            gap of the channel, be it even or odd in frequency.
        channel: "singlet" or "triplet". The default is the triplet for a gap that is odd
            in k, and else the singlet. The other choice gives a gap odd in frequency. A
            model of spinors has no channels: its Δ is a matrix between spin orbitals.
        count: How many eigenvalues to find, in descending order and with their multiplicity.
            `eigenvalue` and `gap_iw` then have a first axis of that length.
        tol: Of |KΔ - λΔ|, relative to |λΔ|, for the kernel K. The default is 1e-10, or
            1e-5 in single precision.
        max_iterations: The most applications of the kernel, for each eigenvalue.
    """
    require_type(
        result,
        Result,
        "result must be a normal state, from lattice.flex, rpa, gw, gf2, hartree_fock or "
        "second_order_result",
    )
    if result.method not in APPROXIMATIONS:
        raise ValueError(
            f"irjax knows no pairing interaction of the {result.method} theory. The gap "
            "equation takes a result of lattice.flex, rpa, gw, gf2 or second_order_result."
        )
    if result.mu.ndim:
        raise ValueError("This is a batch of results. Use jax.vmap for their gaps too.")
    mesh = result.model.mesh
    group = group_of(symmetry, mesh)
    channel = _checked_channel(channel, group, result.model)
    settings = Settings.of({"tol": tol, "max_iterations": max_iterations})

    grid = Grid(half_axis(result.basis, Devices.of(result._devices.mesh)), mesh)
    wedge = wedge_of(group, channel, mesh, grid.devices.count)
    if not wedge.mask.any():
        raise ValueError(
            f"On the mesh {mesh}, every k is a node of the symmetry {symmetry!r}. Use a "
            "finer mesh."
        )
    method = APPROXIMATIONS[result.method].for_model(result.model)
    if isinstance(result.model, Hubbard) and count is None:
        gap, usable = _gap_of_one_band(method, result, grid, wedge, channel, settings)
    else:
        count = None if count is None else whole_number(count, "count")
        gap, usable = gaps_of_orbitals(method, result, grid, group, channel, count, settings)
    remedy = REMEDY if isinstance(result.model, Hubbard) else _REMEDY_FOR_ORBITALS
    required(usable, lambda: f"This solution lacks the symmetry {symmetry!r}. {remedy}")
    warn_unless_converged(gap.converged, lambda: _explain(result, gap))
    return gap


def _checked_channel(channel: str | None, group: Operations, model: Any) -> str:
    if spin_of(model) == SPINOR:
        if channel is not None:
            raise ValueError(
                "Spin-orbit coupling mixes singlets and triplets, so a model of spinors has "
                "one gap equation for both. Leave channel out, and use count for several."
            )
        return MIXED
    channel = natural_channel(group) if channel is None else channel
    if channel not in ("singlet", "triplet"):
        raise ValueError(f'channel must be "singlet" or "triplet", got {channel!r}.')
    return channel


def _explain(result: Result, gap: GapResult) -> str:
    if not result.converged:
        return "Not converged: the solution that enters the gap equation has not converged."
    return explain_eigenvalue(gap)


@pytree
class Kernel:
    grid: Grid
    wedge: Wedge
    pair_propagator: jax.Array  # G(k, iν) G(-k, -iν) on the irreducible points
    retarded: jax.Array  # in (r, τ)
    instantaneous: jax.Array  # U + V(q): a δ function in τ, which no IR basis holds

    @staticmethod
    def of(
        grid: Grid, wedge: Wedge, g: jax.Array, retarded: jax.Array, instantaneous: jax.Array
    ) -> "Kernel":
        def propagator(wedge: Wedge, g: jax.Array) -> jax.Array:
            pair = (g * inverted(g, 1).conj()).reshape(len(g), -1)
            real, imaginary = wedge.pair_weights
            return complex_of(
                wedge.project(pair.real, real), wedge.project(pair.imag, imaginary)
            )

        pair = grid.devices.along_split_axis(propagator, wedge, g)
        instantaneous = xp.broadcast_to(instantaneous, grid.mesh)
        return Kernel(grid, wedge, pair, grid.boson_to_rt(retarded), instantaneous)

    def __call__(self, gap: jax.Array) -> jax.Array:
        grid, wedge, fermions = self.grid, self.wedge, self.grid.axis.fermions
        f = self.pair_propagator * complex_of(*xp.split(gap, 2))

        even, odd = grid.to_times(fermions.blocks_to_times, f.imag, f.real)
        f_rt = grid.to_sites(self._on_mesh(odd, even))
        product = grid.to_momenta(self.retarded * f_rt).reshape(len(f_rt), -1)
        even = 2 * wedge.project(product, wedge.imaginary.weights)
        odd = 2 * wedge.project(product, wedge.real.weights)
        imaginary, real = grid.to_frequencies(fermions.blocks_to_frequencies, even, odd)

        at_zero = grid.devices.split(fermions.matsubara_sum(f.real), None)
        at_zero = wedge.expand(at_zero, wedge.real).reshape(grid.mesh)
        constant = convolution(grid.devices, self.instantaneous, at_zero).ravel()
        real += wedge.project(constant, wedge.real.weights)
        return -xp.concatenate([wedge.mask[0] * real, wedge.mask[1] * imaginary])

    def on_whole_mesh(self, gap: jax.Array) -> jax.Array:
        """Δ as [frequency, *mesh]."""

        def expand(wedge: Wedge, x: jax.Array) -> jax.Array:
            parts = wedge.expand(x.real, wedge.real), wedge.expand(x.imag, wedge.imaginary)
            return complex_of(*parts).reshape(-1, *self.grid.mesh)

        gap = complex_of(*xp.split(gap, 2))
        return self.grid.devices.along_split_axis(expand, self.wedge, gap)

    def _on_mesh(self, real: jax.Array, imaginary: jax.Array) -> jax.Array:
        wedge = self.wedge
        total = wedge.expand(real, wedge.real) + wedge.expand(imaginary, wedge.imaginary)
        return total.reshape(-1, *self.grid.mesh)


def _gap_of_one_band(
    method: Approximation,
    result: Result,
    grid: Grid,
    wedge: Wedge,
    channel: str,
    settings: Settings,
) -> tuple[GapResult, jax.Array]:
    share = wedge.mask.shape[1] / math.prod(grid.mesh)
    require_room(result.model, grid, _COPIES + KRYLOV_VECTORS * share, "the gap equation")
    noise = np.random.default_rng(0).normal(size=wedge.mask.shape) * wedge.mask
    inputs = method, in_basis(result, None), grid, *freeze((wedge, noise)), settings
    light = grid.devices.mesh is None and 2 * result.g_iw.size <= host.LIGHT
    return host.run_search(partial(_solve, channel), *inputs, light=light)


@partial(host.staged, static_argnums=0)
def _solve(
    channel: str,
    method: Approximation,
    result: Result,
    grid: Grid,
    wedge: Wedge,
    noise: jax.Array,
    settings: Settings,
    known: Any,
) -> tuple[tuple[GapResult, jax.Array], Any]:
    assert isinstance(result.model, Hubbard)
    v, devices = bare_interaction(result.model), grid.devices
    formula = getattr(method, channel)
    retarded = formula(Vertices(*[Coupling(v, result._scale)] * 3), result.chi0_iw)
    symmetric = is_symmetric(devices.split(result.g_iw[0], None), wedge.equivalents)
    kernel = Kernel.of(grid, wedge, nan_unless(symmetric, result.g_iw), retarded, v)

    def operator(vector: jax.Array) -> jax.Array:
        return devices.flattened(kernel(devices.unflattened(vector, noise.shape[1:])))

    start = devices.flattened(xp.repeat(noise, len(result.frequencies), axis=0))
    eigenvalue, vector, report = leading_eigenpair(operator, start, settings, known)
    gap = kernel.on_whole_mesh(
        devices.unflattened(vector / peak_of(vector), noise.shape[1:])
    )
    converged = report.converged & result.converged
    eigenvalue, gap = (differentiable_if(converged, x) for x in (eigenvalue, gap))
    residuals = devices.split(report.residuals, None)
    fields = eigenvalue, result.frequencies, gap, channel
    found = GapResult(converged, report.iterations, residuals, *fields)
    return (found, symmetric | ~result.converged), (vector, report)
