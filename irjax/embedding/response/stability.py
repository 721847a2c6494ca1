"""Whether a static ladder is stable, and where in the zone it comes nearest to diverging.

Its kernel is M⁻¹N, with Hermitian M = ⟨σ X δΔ⟩ and N = ⟨σ (X_q - X) σ⟩, and χ diverges where
M - N is singular. M is indefinite, so the kernel has complex pairs of eigenvalues, which may
pass by one or meet beyond it. What decides is whether M - N has as many negative directions
as M, which is that of the impurity alone.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from irjax._arrays import xp
from irjax.embedding.response.medium import Medium, exists, needed_window
from irjax.linalg import host
from irjax.linalg.special import norm
from irjax.linalg.stacks import adjoint, eigenvalues, eigh, hermitian, inverse, rotated

_REAL = 0.02  # the most that noise may give to |Im λ|, as a share of |λ|
_EQUAL = 1e-8
# A direction of M may vanish by chance if its σ lies outside the basis. So it counts with at
# least this share of that σ.
_LEAST_SHARE, _NEGLIGIBLE = 0.02, 1e-9


def distance_to_instability(
    m: Any, n: Any, gram: Any = 0.0, valid: Any = True
) -> tuple[Any, Any]:
    """The least for any n[q], with its index. It is one if N vanishes, and zero at a pole.

    Only there is its derivative exact. `gram` holds the overlaps of the σ.
    """
    fixed_m, fixed_n, gram = host.stop_gradient((m, n, gram))
    levels, axes = eigh(hermitian(fixed_m))
    sizes = xp.abs(xp.diagonal(rotated(gram + 0 * fixed_m, axes))) ** 0.5
    axes = axes / xp.maximum(xp.abs(levels), _LEAST_SHARE * sizes + _NEGLIGIBLE) ** 0.5
    signs = xp.where(levels > 0, 1, -1)  # ascending, as eigenvalues are

    def with_signs(n: Any) -> tuple[Any, Any]:
        values, vectors = eigh(xp.diag(signs) - hermitian(rotated(n, axes)))
        return signs * values, vectors

    distances = once_for_equal(lambda x: with_signs(x)[0].min(axis=1), fixed_n)
    distances = xp.where(valid, distances, np.inf)
    index = xp.argmax(distances <= distances.min() + _EQUAL)  # the first of equal ones
    values, vectors = with_signs(fixed_n[index])
    least = xp.argmin(values)
    mode = xp.matmul(axes, vectors[:, least])
    change = signs[least] * ((m - fixed_m) - (n[index] - fixed_n[index]))
    return distances.min() + xp.sum(mode.conj()[:, None] * change * mode).real, index


def orthonormalising(functions: Any, independent: float) -> Any:
    """The matrix that mixes them. Its last rows are zero if they are dependent."""
    rows = host.stop_gradient(functions).reshape(len(functions), -1)
    sizes = norm(rows, 1)
    scale = 1 / xp.maximum(sizes, independent * sizes.max())
    u, s, _ = xp.linalg.svd(xp.nan_to_num(scale[:, None] * rows), full_matrices=False)
    return adjoint(u * xp.where(s > independent, 1 / s, 0)) * scale


def largest_real(kernels: Any) -> Any:
    """Of the eigenvalues of each, or zero."""
    values = eigenvalues(kernels)
    is_complex = xp.abs(values.imag) > _REAL * xp.abs(values)
    values = xp.where(is_complex | (values.real < 0), 0, values)
    return xp.take_along_axis(values, xp.argmax(values.real, axis=1)[:, None], axis=1)[:, 0]


def with_slope(kernel: Any, value: Any) -> Any:
    """That eigenvalue with its derivative, from its vectors by inverse iteration."""
    fixed = host.stop_gradient(kernel)
    resolvent = inverse(fixed - (value + 1e-11j) * np.eye(len(kernel)))
    twice = xp.matmul(resolvent, resolvent)
    right, left = (x[:, xp.argmax(norm(x, 0))] for x in (twice, twice.T))
    slope = xp.sum(left[:, None] * (kernel - fixed) * right) / xp.sum(left * right)
    return (value + xp.where(value == 0, 0, slope)).real


def once_for_equal(f: Callable[[Any], Any], rows: Any) -> Any:
    """f of the rows. The host takes only one of those that a symmetry makes equal."""
    if not host.is_active():
        return f(rows)
    flat = rows.reshape(len(rows), -1)
    probes = flat @ np.exp(1j * np.arange(2 * flat.shape[1]) ** 2).reshape(-1, 2)
    keys = np.round(probes / (np.abs(probes).max() or 1), 12).view(float)
    _, first, index = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return f(rows[first])[index]


def wave_vector_of(mesh: tuple[int, ...], index: Any) -> Any:
    return 2 * np.pi * xp.stack(xp.unravel_index(index, mesh)) / np.array(mesh)


class Unstable(ValueError):
    """A state that has no susceptibility, since it would order."""

    def __init__(self, medium: Medium, channel: str, index: Any) -> None:
        with host.in_numpy():
            points = np.prod(medium.mesh)
            self.wave_vector = wave_vector_of(medium.mesh, int(index) % points)
        place = f"at q = ({', '.join(f'{x / np.pi:.3g}' for x in self.wave_vector)})π"
        if not medium.has_momenta:
            place = ("that is uniform", "that is staggered")[int(index)]
        elif int(index) >= points:
            place = "between the points of the mesh"
        order = channel if channel == "pairing" else f"{channel} order"
        self.fact = f"There is no susceptibility: this state is unstable to {order} {place}."
        super().__init__(
            f"{self.fact} Raise the temperature; embedding.ordering_temperature says how "
            "far."
        )


def holds_on(lambda_: float, medium: Medium, solved: Any, distance: Any) -> Any:
    """Where there is a χ, along its axis of q."""
    holds = xp.asarray(solved).all() & (distance > 0) & (needed_window(medium) <= lambda_)
    return holds & exists(medium)
