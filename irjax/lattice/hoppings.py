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


def hopping_matrices(hoppings: Any, mesh: tuple[int, ...]) -> tuple[Any, Any]:
    """The lattice vectors and their matrices, with the adjoint for a missing -R."""
    if not isinstance(hoppings, Mapping) or not hoppings:
        raise TypeError(
            "hoppings must map lattice vectors to matrices, such as {(1, 0): np.eye(2)}. "
            "An array on the k mesh goes to MultiOrbital itself."
        )
    given = {
        _vector(r, mesh, "hoppings"): as_inexact(t, "Each hopping")
        for r, t in hoppings.items()
    }
    shapes = {t.shape for t in given.values()}
    if len(shapes) > 1 or len(shape := shapes.pop()) != 2 or shape[0] != shape[1]:
        raise ValueError("The hoppings must be square matrices, all of one size.")
    if len(given) < len(hoppings):
        raise ValueError("hoppings lists a lattice vector twice. Add the two values up.")
    for r, t in list(given.items()):
        opposite = tuple(-step for step in r)
        if opposite in given:
            given[r] = _if_hermitian(t, given[opposite].T, r, "hoppings")
        else:
            given[opposite] = t.conj().T
    return np.array(list(given)), (jnp if is_traced(given) else np).stack(
        list(given.values())
    )


def bloch_sum(vectors: Any, matrices: Any, mesh: tuple[int, ...]) -> Any:
    """The Hermitian part of Σ_R h_R e^{ik·R}, as [*mesh, a, b]."""
    size, places = matrices.shape[1:], tuple((vectors[:, : len(mesh)] % mesh).T)
    needed = 64 * math.prod((*mesh, *size))
    require_host_memory(needed, described(mesh), "for h", "Use fewer.")
    xp, on_torus = np, np.zeros((*mesh, *size), complex)
    if is_traced(matrices):
        xp, on_torus = jnp, jnp.asarray(on_torus).at[places].add(matrices)  # type: ignore
    else:
        np.add.at(on_torus, places, matrices)
    h = xp.fft.ifftn(on_torus, axes=range(len(mesh))) * math.prod(mesh)
    return (h + h.conj().mT) / 2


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
        abs(c - partner.conj()).max() <= rounding_of(c) ** 0.5 * abs(c).max(),
        lambda: (
            f"{name} is not Hermitian: it has {c} at {r}, and {partner.T} at the opposite "
            "vector. Give each bond once, and a real or Hermitian value for the site itself."
        ),
    )
    return nan_unless(valid, jnp.asarray(c)) if is_traced(valid) else c
