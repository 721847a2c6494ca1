"""The Bethe-Salpeter equation of one band on sparse frequencies, with any local vertex.

    γ(ν) = 1 - T Σ_ν′ F(ν, ν′) [X + (X_q - X) γ](ν′),   χ(q) = T Σ_ν X_q(ν) γ(ν)

The bracket has poles on the lines of ν′ and ν′ + ω, so γ is needed on their nodes alone. F
adds the lines of ν′ - ν and ν′ + ν + ω, so each ν has a sum of its own, and the bracket is
interpolated to it. That gives one small matrix, which is the same for every q.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, NamedTuple

import jax
import numpy as np

from irjax._arrays import as_inexact, is_traced, nan_unless, xp
from irjax._checks import matsubara_indices, positive_number
from irjax._memory import require_memory
from irjax._pytree import pytree, static
from irjax._warnings import warn
from irjax.embedding.response import impurity_functions, limits, three_point
from irjax.embedding.response.impurity_functions import require_channel, shift_of
from irjax.embedding.response.medium import (
    Medium,
    bubble_of_band,
    exists,
    local_green,
    local_inverse,
    medium_of,
    window_of,
)
from irjax.embedding.response.stability import (
    Unstable,
    distance_to_instability,
    holds_on,
    largest_real,
    once_for_equal,
    orthonormalising,
    wave_vector_of,
    with_slope,
)
from irjax.embedding.response.susceptibility import real_if_it_is
from irjax.embedding.results import DmftResult
from irjax.kspace.mesh import described
from irjax.linalg import host
from irjax.linalg.batches import Footprint, mapped
from irjax.linalg.stacks import solve_each
from irjax.offline.lines import nodes_of

Vertex = Callable[[str, Any, Any, int], Any]
_MOMENTA_AT_ONCE = 64


@pytree
class BetheSalpeterResult:
    """The ladder of one channel.

    Attributes:
        chi: χ(q, iω) of one spin, on the mesh. It is NaN if the state is unstable.
        eigenvalue: The largest real one of the static kernel -F (X_q - X), at any q. It
            reaches one at the transition.
        wave_vector: The q that is nearest to an instability, or furthest beyond, in radians.
        unknowns: The frequencies ν on which the equation was solved.
        vertex_values: How many values of F that took.
    """

    _shown = "eigenvalue", "unknowns", "vertex_values"

    chi: Annotated[jax.Array, "*mesh"]
    eigenvalue: jax.Array
    wave_vector: Annotated[jax.Array, "axis"]
    unknowns: int = static()
    vertex_values: int = static()


def bethe_salpeter(
    result: DmftResult | Medium,
    channel: str = "spin",
    m: int = 0,
    *,
    vertex: Vertex | None = None,
    eps: float = 1e-9,
) -> BetheSalpeterResult:
    """Sum the ladder of the impurity's vertex on a lattice with one band.

    Unlike `susceptibility`, it is exact for the bath at hand. It has first derivatives, also
    in whatever `vertex` closes over.

    Args:
        result: Of `dmft`, with any solver if `vertex` is given.
        channel: "spin", "charge", or "pairing" for pairs on one site with the momentum q.
        m: The even integer of ω = πm/β.
        vertex: A function like `TwoParticle.vertex`. It gets the channel, two arrays n and
            p, and m. It is called once for m, and once for m = 0.
        eps: The accuracy of the sums. For a vertex with noise, take about that noise.
    """
    require_channel(channel)
    if matsubara_indices(m, "m", 0).shape:
        raise ValueError("m must be one integer here.")
    if not 1e-13 <= positive_number(eps, "eps") <= 0.1:
        raise ValueError(f"eps must lie between 1e-13 and 0.1, got {eps}.")
    if not (vertex is None or callable(vertex)):
        raise TypeError("vertex must be a function of the channel, n, p and m.")
    equation = Equation.of(result, channel, vertex, eps)
    static, sums = equation.matrices(0)
    eigenvalue = host.run_with_derivatives(
        _eigenvalue, equation.medium, static, equation.solved
    )
    value, place = equation.distance(host.values_of(static))
    if not is_traced(value) and float(value) <= 0:
        warn(str(Unstable(equation.medium, channel, place)))
    matrices, sums = (static, sums) if m == 0 else equation.matrices(int(m))
    holds = host.run(
        partial(holds_on, equation.reach),
        host.values_of(equation.medium),
        equation.solved,
        value,
    )
    chi = host.run_with_derivatives(_susceptibility, equation.medium, matrices, holds)
    wave_vector = host.run(partial(wave_vector_of, equation.medium.mesh), place)
    sizes = len(matrices.kernel), len(sums.p)
    return BetheSalpeterResult(real_if_it_is(chi, m), eigenvalue, wave_vector, *sizes)


class Sums(NamedTuple):
    """Those over ν′ of all rows, one after another."""

    rows: Any  # the node ν of each term
    p: Any
    weights: Any  # [term, node]: on the values of the bracket


def sums_of(nodes: Any, rows: Any, shift: int, lambda_: float, eps: float) -> Sums:
    """For these n, of F times a function that is known on the nodes."""
    lines = (tuple(sorted({0, -shift, n, -n - shift})) for n in rows.tolist())
    each = [nodes_of(1, x, lambda_, eps) for x in lines]
    p, weights = (
        np.concatenate(x) for x in zip(*((x.n, x.weights) for x in each), strict=True)
    )
    index = np.repeat(np.arange(len(rows)), [len(x.n) for x in each])
    return Sums(index, p, weights[:, None] * nodes.interpolation(p))


def kernel_of(count: int, sums: Sums, vertex: Any) -> Any:
    """[row, node]."""
    return xp.matmul((np.arange(count)[:, None] == sums.rows) * vertex, sums.weights)


class _Matrices(NamedTuple):
    """At β = 1."""

    weights: Any
    kernel: Any
    local: Any  # X[ν]
    lattice: Any  # X[q, ν]


class Equation(NamedTuple):
    medium: Medium
    solved: Any
    channel: str
    vertex: Vertex
    lambda_: float
    eps: float
    other_solver: DmftResult | None  # whose Σ is known only in the IR

    @staticmethod
    def of(result: Any, channel: str, vertex: Vertex | None, eps: float) -> "Equation":
        medium, solved = medium_of(result, needs_baths=vertex is None)
        if medium.n_orbitals > 1:
            raise ValueError(
                "The sparse Bethe-Salpeter equation is for one band. For several orbitals, "
                "use embedding.susceptibility."
            )
        size, remedy = described(medium.mesh), "Use a coarser mesh."
        require_memory(1e5 * math.prod(medium.mesh), size, "for the ladder", remedy)
        (impurity,) = medium.impurities
        is_exact = getattr(result, "_is_diagonalised", True)
        if vertex is None:
            two = impurity_functions.of_impurity(impurity, medium.beta, medium.lambda_)
            vertex = partial(impurity_functions.unchecked_vertex, two)
        elif isinstance(result, Medium):
            limits.require_diagonalisable(impurity, medium.beta)
        if isinstance(result, DmftResult) and not (
            is_exact and impurity.n_orbitals <= limits.MAX_ORBITALS
        ):
            return Equation(medium, solved, channel, vertex, medium.lambda_, eps, result)
        return Equation(medium, solved, channel, vertex, window_of(medium), eps, None)

    @property
    def reach(self) -> float:
        """What the window of the impurity may be. Any other solver has checked its own."""
        return self.lambda_ if self.other_solver is None else np.inf

    def matrices(self, m: int) -> tuple[_Matrices, Sums]:
        shift = shift_of(self.channel, m)
        nodes = nodes_of(1, tuple(sorted({0, -shift})), self.lambda_, self.eps)
        sums = sums_of(nodes, nodes.n, shift, self.lambda_, self.eps)
        values = as_inexact(
            self.vertex(self.channel, nodes.n[sums.rows], sums.p, m), "vertex"
        )
        if values.shape not in ((), sums.p.shape):
            raise ValueError(
                f"vertex must return one value for each of the {len(sums.p)} points, but "
                f"gave the shape {values.shape}."
            )
        if not is_traced(values) and not np.isfinite(values).all():
            raise ValueError("vertex must be finite at all the points, also the highest.")
        if (result := self.other_solver) is None:
            local = host.run_with_derivatives(_of_impurity, self.medium, np.pi * nodes.n)
        else:
            inputs: Any = result.basis.uhat(nodes.n), result.sigma_l, result._levels
            local = host.run_with_derivatives(
                _of_sigma, self.medium, np.pi * nodes.n, *inputs
            )
        f = partial(_matrices, self.channel == "pairing")
        inputs = self.medium, nodes.weights, sums, values, local
        return host.run_with_derivatives(f, *inputs), sums

    def distance(self, static: _Matrices) -> tuple[Any, Any]:
        """That to an instability, and the index of its q."""
        nodes = nodes_of(1, (0,), self.lambda_, self.eps)
        poles = np.pi / (1j * np.pi * nodes.n - nodes.poles[:, None])
        smooth = np.vstack([np.ones(len(nodes.n)), poles])
        inputs = host.values_of(self.medium), static, smooth
        return host.run_with_derivatives(partial(_distance, self.eps**0.5), *inputs)


@host.staged
def _of_impurity(medium: Medium, nu: Any) -> tuple[Any, Any]:
    """G and ζ."""
    h, v = (medium.beta * x for x in (medium.impurities[0].h, medium.impurities[0].v))
    g = three_point.green(h, v, nu)
    return g, local_inverse(h, g, nu)


@host.staged
def _of_sigma(medium: Medium, nu: Any, uhat: Any, sigma_l: Any, levels: Any) -> Any:
    sigma = levels.mean() + xp.matmul(sigma_l.ravel(), uhat)
    zeta = (1j * nu - medium.beta * sigma)[:, None, None]
    return local_green(medium, zeta), zeta


@partial(host.staged, static_argnums=0)
def _matrices(
    is_pair: bool, medium: Medium, weights: Any, sums: Sums, vertex: Any, local: Any
) -> _Matrices:
    g, zeta = local[0].ravel(), local[1]
    bubble = g * g[::-1] if is_pair else -g * g[::-1].conj()
    kernel = kernel_of(len(g), sums, medium.beta * vertex)
    return _Matrices(weights, kernel, bubble, bubble_of_band(medium, zeta, is_pair))


def _over_momenta(f: Callable[[Any], Any], x: _Matrices) -> Any:
    """f of the lattice's bubbles, some at a time."""

    def in_groups(rows: Any) -> Any:
        size = min(len(rows), _MOMENTA_AT_ONCE)
        groups = rows[np.arange(len(rows) + -len(rows) % size) % len(rows)]
        footprint = Footprint(20 * size * x.kernel.nbytes)
        return mapped(f, footprint, groups.reshape(-1, size, len(x.kernel))).ravel()[
            : len(rows)
        ]

    # Scaled, so that every frequency counts in telling two momenta apart.
    return once_for_equal(lambda rows: in_groups(rows * x.local), x.lattice / x.local)


@host.staged
def _susceptibility(medium: Medium, x: _Matrices, holds: Any) -> Any:
    source = 1 - xp.matmul(x.kernel, x.local)

    def of(lattice: Any) -> Any:
        matrices = np.eye(len(source)) + x.kernel * (lattice - x.local)[:, None]
        gamma = solve_each(matrices, source[:, None])[..., 0]
        return xp.matmul(lattice * gamma, x.weights)

    return nan_unless(holds, medium.beta * _over_momenta(of, x)).reshape(medium.mesh)


@host.staged
def _eigenvalue(medium: Medium, x: _Matrices, solved: Any) -> Any:
    fixed = host.stop_gradient(x)
    scale = xp.abs(fixed.weights * fixed.local) ** 0.5  # it balances the kernel

    def kernels(x: _Matrices, lattice: Any) -> Any:
        return -scale[:, None] * x.kernel * ((lattice - x.local) / scale)[:, None]

    values = _over_momenta(lambda lattice: largest_real(kernels(fixed, lattice)), fixed)
    index = xp.argmax(values.real * exists(host.stop_gradient(medium)))
    return nan_unless(
        solved, with_slope(kernels(x, x.lattice[index][None])[0], values[index])
    )


@partial(host.staged, static_argnums=0)
def _distance(
    independent: float, medium: Medium, x: _Matrices, smooth: Any
) -> tuple[Any, Any]:
    """Within the smooth changes of the bath, on which the sparse kernel is symmetric."""
    metric = host.stop_gradient(xp.abs(x.weights * x.local))
    bath = xp.matmul(orthonormalising(smooth * metric**0.5, independent), smooth) * x.local
    bath = bath[bath.any(axis=1)] if host.is_active() else bath
    sigma = -xp.matmul(bath, x.kernel.T)
    left = sigma[:, ::-1].conj() * x.weights
    n = xp.tensordot(x.lattice - x.local, left.T[:, :, None] * sigma.T[:, None], 1)
    gram = xp.matmul(sigma.conj() * metric, sigma.T)
    return distance_to_instability(xp.matmul(left, bath.T), n, gram, exists(medium))
