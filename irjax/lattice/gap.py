"""The leading superconducting instability of a solution."""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import numpy as np

from irjax._arrays import (
    differentiable_if,
    freeze,
    nan_unless,
    required,
    rounding_of,
)
from irjax._devices import Devices
from irjax.fitting.diagnosis import in_basis
from irjax.lattice import one_shot
from irjax.lattice.approximation import Susceptibilities
from irjax.lattice.checks import require_room
from irjax.lattice.flex import FLEX
from irjax.lattice.gf2 import GF2
from irjax.lattice.grid import Grid
from irjax.lattice.gw import GW
from irjax.lattice.hubbard import bare_interaction
from irjax.lattice.pairing import Kernel
from irjax.lattice.result import Result
from irjax.lattice.symmetry import REMEDY, group_of, natural_channel
from irjax.lattice.wedge import Wedge, wedge_of
from irjax.linalg import host
from irjax.linalg.host import xp
from irjax.sampling.half_axis import half_axis
from irjax.solve.convergence import Convergence, warn_unless_converged
from irjax.solve.eigenvalue import explain_eigenvalue, leading_eigenpair, peak_of
from irjax.solve.gmres import KRYLOV_VECTORS
from irjax.solve.iteration import Settings

APPROXIMATIONS = {"flex": FLEX, "gw": GW, "gf2": GF2, one_shot.NAME: GF2}
# Arrays the size of G, beside the Krylov space. The result itself is five of them.
_COPIES = 10


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class GapResult(Convergence):
    """The leading solution of the gap equation, with `converged` and `iterations`.

    Attributes:
        eigenvalue: λ, which reaches 1 at the transition.
        frequencies: The positive sampling frequencies ν.
        gap_iw: Δ(k, iν) on them, as [frequency, *mesh]. Its largest real or imaginary part
            is 1. The real part is even in ν, and the imaginary part odd.
        channel: "singlet" or "triplet".
    """

    eigenvalue: jax.Array
    frequencies: jax.Array
    gap_iw: jax.Array
    channel: str = field(metadata={"static": True})

    def __repr__(self) -> str:
        return (
            f"GapResult(eigenvalue={self.eigenvalue}, channel={self.channel!r}, "
            f"converged={self.converged}, iterations={self.iterations})"
        )


def linearised_gap(
    result: Result,
    symmetry: Any = None,
    *,
    channel: str | None = None,
    tol: float | None = None,
    max_iterations: int = 500,
) -> GapResult:
    """The largest λ, which need not be the largest in magnitude, in

        λ Δ(k) = -(T/N) Σ_k' V(k - k') G(k') G(-k') Δ(k'),  k = (momentum, iν).

    V is the pairing interaction of the result's method, its constant part included. The
    equation is solved on the result's devices, and is differentiable in the result.

    Args:
        symmetry: "s", "d" (x² - y²), "dxy", "g", "px", "py" or "pz", on a square or cubic
            lattice. Or pairs (M, ±1) that ask for Δ(Mk) = ±Δ(k). None allows any
            gap of the channel, be it even or odd in frequency.
        channel: "singlet" or "triplet". The default is the triplet for a gap that is odd
            in k, and else the singlet. The other choice gives a gap odd in frequency.
        tol: Of |KΔ - λΔ|, relative to |λΔ|, for the kernel K. The default is 1e-10, or
            1e-5 in single precision.
        max_iterations: The most applications of the kernel.
    """
    if not isinstance(result, Result):
        raise TypeError(
            "result must come from lattice.flex, gw, gf2 or second_order_result, got "
            f"{type(result).__name__}."
        )
    if result.method not in APPROXIMATIONS:
        raise ValueError(
            "A self-energy of your own has no known pairing interaction. The gap "
            "equation takes a result of lattice.flex, gw, gf2 or second_order_result."
        )
    if result.mu.ndim:
        raise ValueError("This is a batch of results. Use jax.vmap for their gaps too.")
    mesh = result.g_iw.shape[1:]
    group = group_of(symmetry, mesh)
    channel = natural_channel(group) if channel is None else channel
    if channel not in ("singlet", "triplet"):
        raise ValueError(f'channel must be "singlet" or "triplet", got {channel!r}.')
    settings = Settings.checked(tol, 1.0, 0, max_iterations, None)

    grid = Grid(half_axis(result.basis, Devices.of(result._devices.mesh)), mesh)
    wedge = wedge_of(group, channel, mesh, grid.devices.count)
    if not wedge.mask.any():
        raise ValueError(
            f"On the mesh {mesh}, every k is a node of the symmetry {symmetry!r}. Use a "
            "finer mesh."
        )
    share = wedge.mask.shape[1] / math.prod(mesh)
    require_room(grid, _COPIES + KRYLOV_VECTORS * share, "the gap equation")

    noise = np.random.default_rng(0).normal(size=wedge.mask.shape) * wedge.mask
    inputs = in_basis(result, None), grid, *freeze((wedge, noise)), settings
    light = grid.devices.mesh is None and 2 * result.g_iw.size <= host.LIGHT
    gap, usable = host.run(partial(_solve, channel), *inputs, light=light)
    required(usable, lambda: f"This solution lacks the symmetry {symmetry!r}. {REMEDY}")
    warn_unless_converged(gap.converged, lambda: _explain(result, gap))
    return gap


@partial(host.staged, static_argnums=0)
def _solve(
    channel: str,
    result: Result,
    grid: Grid,
    wedge: Wedge,
    noise: jax.Array,
    settings: Settings,
) -> tuple[GapResult, jax.Array]:
    v, devices = bare_interaction(result.model), grid.devices
    chi = Susceptibilities(result.chi0_iw, result.chi_spin_iw, result.chi_charge_iw)
    retarded = APPROXIMATIONS[result.method].pairing(v, chi, channel)
    symmetric = _is_symmetric(devices.split(result.g_iw[0], None), wedge)
    kernel = Kernel.of(grid, wedge, nan_unless(symmetric, result.g_iw), retarded, v)

    def operator(vector: jax.Array) -> jax.Array:
        return devices.flattened(kernel(devices.unflattened(vector, noise.shape[1:])))

    start = devices.flattened(xp.repeat(noise, len(result.frequencies), axis=0))
    eigenvalue, vector, report = leading_eigenpair(operator, start, settings)
    gap = kernel.on_whole_mesh(
        devices.unflattened(vector / peak_of(vector), noise.shape[1:])
    )
    converged = report.converged & result.converged
    eigenvalue, gap = (differentiable_if(converged, x) for x in (eigenvalue, gap))
    residuals = devices.split(report.residuals, None)
    fields = eigenvalue, result.frequencies, gap, channel
    return GapResult(
        converged, report.iterations, residuals, *fields
    ), symmetric | ~result.converged


def _is_symmetric(g: jax.Array, wedge: Wedge) -> jax.Array:
    g = host.stop_gradient(g).ravel()
    change = xp.abs(g[wedge.equivalents] - g).max()
    return change <= rounding_of(g) ** 0.4 * xp.abs(g).max()


def _explain(result: Result, gap: GapResult) -> str:
    if not result.converged:
        return "Not converged: the solution that enters the gap equation has not converged."
    return explain_eigenvalue(gap)
