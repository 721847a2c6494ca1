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


def instability(medium: Medium, channel: str, eigenvalue: Any, index: Any) -> str:
    if not medium.has_momenta:
        place = ("that is uniform", "that is staggered")[int(index)]
    elif int(index) >= np.prod(medium.mesh):
        place = "between the points of the mesh"
    else:
        with host.in_numpy():
            q = wave_vector_of(medium.mesh, int(index)) / np.pi
        place = f"at q = ({', '.join(f'{x:.3g}' for x in q)})π"
    order = channel if channel == "pairing" else f"{channel} order"
    return (
        f"There is no susceptibility: this state is unstable to {order} {place}, with the "
        f"eigenvalue {float(eigenvalue):.4f}. Raise the temperature; "
        "embedding.ordering_temperature says how far."
    )


def holds_on(lambda_: float, medium: Medium, solved: Any, eigenvalue: Any) -> Any:
    """Where there is a χ, along its axis of q."""
    holds = solved & (eigenvalue < 1) & (needed_window(medium) <= lambda_)
    return holds & (True if medium.has_momenta else exists(medium))
