"""From couplings between sites to functions on the k mesh."""

import math
import operator
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from irjax._arrays import as_inexact, is_traced, nan_unless, required, rounding_of
from irjax._checks import whole_number
from irjax._memory import require_host_memory


def checked_mesh(mesh: Any) -> tuple[int, ...]:
    if np.ndim(mesh) != 1 or not 1 <= len(mesh) <= 3:
        raise ValueError(
            "mesh must list the k-points along 1, 2 or 3 axes, such as (32,) or (32, 32); "
            f"got {mesh}."
        )
    sides = tuple(whole_number(n, "Each side of the mesh") for n in mesh)
    require_host_memory(
        32 * math.prod(sides), described(sides), "for the dispersion", "Use fewer."
    )
    return sides


def described(mesh: tuple[int, ...]) -> str:
    return " × ".join(map(str, mesh)) + " k-points"


def fourier_sum(couplings: Any, mesh: tuple[int, ...], name: str) -> Any:
    """Σ_R c_R e^{ik·R}, with c_-R = c_R*."""
    if not isinstance(couplings, Mapping):
        raise TypeError(
            f"{name} must map lattice vectors to numbers, such as {{(1, 0): 1.0}}; got a "
            f"{type(couplings).__name__}. Arrays on the k mesh go to Hubbard itself."
        )
    by_vector = {_vector(r, mesh, name): _coupling(c, name) for r, c in couplings.items()}
    if len(by_vector) < len(couplings):
        raise ValueError(f"{name} lists a lattice vector twice. Add the two values up.")
    xp = jnp if is_traced(by_vector) else np
    indices = xp.indices(mesh, sparse=True)
    total = xp.zeros(mesh)
    for r, c in by_vector.items():
        opposite = tuple(-step for step in r)
        if opposite in by_vector:
            c = _if_hermitian(c, by_vector[opposite], r, name)
        else:
            c = 2 * c
        phase = sum(
            2 * np.pi / n * (step % n * j % n)
            for step, j, n in zip(r, indices, mesh, strict=True)
        )
        total = total + c.real * xp.cos(phase) - c.imag * xp.sin(phase)
    return total


def _vector(r: Any, mesh: tuple[int, ...], name: str) -> tuple[int, ...]:
    try:
        steps = tuple(operator.index(step) for step in (r if np.ndim(r) else [r]))
    except TypeError:
        steps = ()
    if len(steps) != len(mesh):
        raise ValueError(
            f"Each key of {name} must be a lattice vector of {len(mesh)} integers, one for "
            f"each axis of the mesh; got {r!r}."
        )
    return steps


def _coupling(value: Any, name: str) -> Any:
    value = as_inexact(value, f"Each value of {name}")
    if value.shape:
        raise ValueError(
            f"Each value of {name} must be one number, as there is one band; got shape "
            f"{value.shape}."
        )
    if is_traced(value):
        return value
    if not np.isfinite(value):
        raise ValueError(f"Each value of {name} must be finite, got {value}.")
    return np.asarray(value)


def _if_hermitian(c: Any, partner: Any, r: tuple[int, ...], name: str) -> Any:
    valid = required(
        abs(c - partner.conj()) <= rounding_of(c) ** 0.5 * abs(c),
        lambda: (
            f"{name} is not Hermitian: it has {c} at {r}, and {partner} at the opposite "
            "vector. Give each bond once, and a real number for the site itself."
        ),
    )
    return nan_unless(valid, jnp.asarray(c)) if is_traced(valid) else c
