"""The leading eigenvalue of a ladder, and where in the zone it lies."""

from collections.abc import Callable
from typing import Any

import numpy as np

from irjax._arrays import xp
from irjax.embedding.response.medium import Medium, exists, needed_window
from irjax.linalg import host
from irjax.linalg.special import norm
from irjax.linalg.stacks import eigenvalues, inverse

# The kernel is symmetric in an indefinite metric, so it may have complex pairs. They pass
# by one, and never make χ diverge.
_REAL = 0.05  # the most that noise may give to |Im λ|, as a share of |λ|
_EQUAL = 1e-8


def largest_real(kernels: Any) -> Any:
    """Of the eigenvalues of each, or zero."""
    values = eigenvalues(kernels)
    is_complex = xp.abs(values.imag) > _REAL * xp.abs(values)
    values = xp.where(is_complex | (values.real < 0), 0, values)
    return xp.take_along_axis(values, xp.argmax(values.real, axis=1)[:, None], axis=1)[:, 0]


def leading_index(medium: Medium, values: Any) -> Any:
    """The first, if a symmetry makes several equal."""
    valid = exists(host.stop_gradient(medium))
    valid = xp.pad(valid, (0, len(values) - len(valid)), constant_values=True)
    values = xp.where(valid, values.real, -np.inf)
    return xp.argmax(values >= values.max() - _EQUAL)


def with_mode(kernel: Any, value: Any) -> tuple[Any, Any]:
    """That eigenvalue with its derivative, and its vector, by inverse iteration."""
    fixed = host.stop_gradient(kernel)
    resolvent = inverse(fixed - (value + 1e-11j) * np.eye(len(kernel)))
    twice = xp.matmul(resolvent, resolvent)
    right, left = (x[:, xp.argmax(norm(x, 0))] for x in (twice, twice.T))
    slope = xp.sum(left[:, None] * (kernel - fixed) * right) / xp.sum(left * right)
    return (value + xp.where(value == 0, 0, slope)).real, right / norm(right)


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

    def __init__(self, medium: Medium, channel: str, eigenvalue: Any, index: Any) -> None:
        with host.in_numpy():
            points = np.prod(medium.mesh)
            self.wave_vector = wave_vector_of(medium.mesh, int(index) % points)
        place = f"at q = ({', '.join(f'{x / np.pi:.3g}' for x in self.wave_vector)})π"
        if not medium.has_momenta:
            place = ("that is uniform", "that is staggered")[int(index)]
        elif int(index) >= points:
            place = "between the points of the mesh"
        order = channel if channel == "pairing" else f"{channel} order"
        self.fact = (
            f"There is no susceptibility: this state is unstable to {order} {place}, with "
            f"the eigenvalue {float(eigenvalue):.4f}."
        )
        super().__init__(
            f"{self.fact} Raise the temperature; embedding.ordering_temperature says how "
            "far."
        )


def holds_on(lambda_: float, medium: Medium, solved: Any, eigenvalue: Any) -> Any:
    """Where there is a χ, along its axis of q."""
    holds = xp.asarray(solved).all() & (eigenvalue < 1) & (needed_window(medium) <= lambda_)
    return holds & (True if medium.has_momenta else exists(medium))
