"""A lattice result at real frequencies, which are measured from μ.

A spectrum holds one state for each row of the model's h. So without spinors it is that of
one spin, and in a magnet the mean of the two.
"""

import warnings
from collections.abc import Callable
from functools import partial, singledispatch
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np

from irjax._arrays import (
    as_inexact,
    freeze,
    is_traced,
    nan_unless,
    required,
    working_rounding,
    xp,
)
from irjax._memory import require_host_memory
from irjax._warnings import warn
from irjax.continuation import Continuum, maxent
from irjax.continuation.data import stepped
from irjax.engine.outcome import EngineResult
from irjax.kspace.mesh import (
    at_momenta,
    checked_mesh,
    checked_momenta,
    described,
    interpolation_error,
    matrices_on_mesh,
    on_mesh,
)
from irjax.lattice.electrons import Part, parts_of
from irjax.lattice.local_green import local_green, refined_diagonal
from irjax.lattice.result import (
    CHANNELS,
    OrderedResult,
    Result,
    require_channel,
    require_one_result,
    require_result,
)
from irjax.linalg import host
from irjax.linalg.stacks import inverse_without_pivots
from irjax.sampling.half_axis import HalfAxis, half_axis
from irjax.sampling.matsubara import MatsubaraSampling

# The data are trusted to this share of their size. With more, the levels of a finite mesh
# would show as separate peaks.
_ACCURACY = 1e-5
_OF_DUAL_FERMIONS = 1e-3  # whose ladders keep only some frequencies
_NEAR_ZERO = 1e-4  # βω
_REPAYS_COMPILING = 100  # momenta


def spectral_function(
    result: EngineResult,
    k: Annotated[Any, "*k axis"],
    omega: Annotated[Any, "*ω"],
    broadening: Any = 0.0,
    *,
    accuracy: float | None = None,
    orbital: int | None = None,
    spin: str | None = None,
) -> Annotated[jax.Array, "*k *ω"]:
    """A(k, ω) = -Im Tr [z + μ - h - Σ(k, z)]⁻¹/π at z = ω + i broadening, as [*k, *omega].

    Σ is interpolated to each momentum, and continued by maximum entropy. An ordered state
    is unfolded to the model's own zone, as photoemission sees it.

    Args:
        k: Momenta in radians along the last axis, as from `path`.
        accuracy: The share of its size to which Σ is trusted. By default it is 1e-5, and
            for DMFT it follows from the solver.
        orbital: Take this one's part, and not the trace.
        spin: "up" or "down" takes the part of that spin along z.
    """
    check_result(result)
    g = along_momenta(result, k, energies(omega, broadening), accuracy, orbital, spin)
    return shaped(-g.imag / np.pi, g.shape)


@singledispatch
def along_momenta(result: Any, k: Any, z: Any, accuracy: Any, *choice: Any) -> Any:
    """G[*k, *z] in the orbital and the spin of the `choice`."""
    require_result(result, Result | OrderedResult)
    k, accuracy = checked_momenta(k, result.model.mesh, "k"), _or_default(result, accuracy)
    flat = k.reshape(-1, k.shape[-1])

    def of(part: Part) -> Any:
        xi = host.run(at_momenta, part.levels[None], flat, unrounded=True)
        if _is_static(result):
            required(z.imag.all(), "Without Σ the levels are sharp. Give a broadening.")
            sigma = 0.0
        else:
            sigma = _continued(result.basis, part.sigma, flat, z.ravel(), accuracy)
        return host.run(resolvent, z.ravel(), xi + sigma, part.weights, unrounded=True)

    g: Any = sum(map(of, parts_of(result, *choice)))
    return g.reshape(k.shape[:-1] + z.shape)


def _or_default(result: Any, accuracy: float | None) -> float:
    own = _OF_DUAL_FERMIONS if result.method == "dual-fermions" else _ACCURACY
    return own if accuracy is None else accuracy


def _is_static(result: Result | OrderedResult) -> bool:
    if is_traced(result.sigma_iw):
        return result.method in ("hartree-fock", "rpa")
    return not np.asarray(result.sigma_iw).any()


def density_of_states(
    result: EngineResult,
    omega: Annotated[Any, "*ω"],
    broadening: Any = 0.0,
    *,
    accuracy: float | None = None,
    orbital: int | None = None,
    spin: str | None = None,
    mesh: Any = None,
) -> Annotated[jax.Array, "*ω"]:
    """The mean of A(k, ω) over the mesh, by maximum entropy from the local G.

    On a finer `mesh`, ε and Σ are interpolated, which removes the levels of a coarse one.
    For DMFT it is Σ that is continued, and by default the mesh is refined as far as needed.
    """
    check_result(result)
    return on_a_site(result, omega, broadening, accuracy, mesh, orbital, spin)


@singledispatch
def on_a_site(
    result: Any, omega: Any, broadening: Any, accuracy: Any, mesh: Any, *choice: Any
) -> Any:
    require_result(result, Result | OrderedResult)
    parts, accuracy = parts_of(result, *choice), _or_default(result, accuracy)

    def on_site(part: Part) -> Any:
        g = part.g
        if mesh is not None:
            arrays = result.frequencies, part.levels + part.sigma
            g = host.run(
                partial(local_green, finer_mesh(result.model.mesh, mesh)),
                *arrays,
                unrounded=True,
            )
        return host.run(_local, g, part.weights, unrounded=True)

    g = sum(map(on_site, parts))
    errors = host.run(_error_of, g, trusted(accuracy), unrounded=True)
    found = _of_local(result, g, errors, _states_in(parts))
    return nan_unless(
        _has_fitted(found.converged), found.spectral_function(omega, broadening)
    )


def local_spectrum(result: Result | OrderedResult) -> Continuum:
    """Of all orbitals, with G summed again on a mesh that is fine enough."""
    check_result(result)
    parts, nu = parts_of(result), np.asarray(result.frequencies)

    def on_site(part: Part) -> Any:
        levels, weights = np.asarray(part.levels) + np.asarray(part.sigma), part.weights
        if weights is None:
            levels, weights = levels[..., None, None], np.ones(1)
        return np.stack(refined_diagonal(nu, levels)) @ weights

    g, change = np.sum([on_site(x) for x in parts], axis=0)
    errors = trusted(_ACCURACY) * np.abs(g).max() + change.real
    return _of_local(result, g, errors, _states_in(parts))


def _states_in(parts: list[Part]) -> Any:
    return sum(1.0 if x.weights is None else x.weights.sum() for x in parts)


def _of_local(result: Result | OrderedResult, g: Any, errors: Any, norm: Any) -> Continuum:
    wn = MatsubaraSampling(result.basis, positive_only=True)
    return maxent(wn, g, errors=errors, moments=[norm], constant=False)


def susceptibility_spectrum(
    result: EngineResult,
    q: Annotated[Any, "*q axis"],
    omega: Annotated[Any, "*ω"],
    broadening: Any = 0.0,
    *,
    channel: str = "spin",
    accuracy: float | None = None,
) -> Annotated[jax.Array, "*q *ω"]:
    """Im χ(q, ω + i broadening), which has the sign of ω, as [*q, *omega].

    `channel` is "spin", "charge" or, except for DMFT, "bare". The rest is as in
    `spectral_function`.
    """
    check_result(result)
    z = energies(omega, broadening)
    g = of_two_particles(result, as_inexact(q, "q"), z.ravel(), channel, accuracy)
    return shaped(-g.imag, g.shape[:-1] + z.shape)


def structure_factor(
    result: EngineResult,
    q: Annotated[Any, "*q axis"],
    omega: Annotated[Any, "*ω"],
    *,
    channel: str = "spin",
    accuracy: float | None = None,
) -> Annotated[jax.Array, "*q *ω"]:
    """S(q, ω) = Im χ(q, ω) / π(1 - e^{-βω}), which scattering measures, as [*q, *omega]."""
    spectrum = partial(
        susceptibility_spectrum, result, q, channel=channel, accuracy=accuracy
    )
    check_result(result)
    return with_bose_factor(spectrum, result, energies(omega, 0.0).real)


def with_bose_factor(spectrum: Callable[[Any], Any], result: Any, omega: Any) -> Any:
    def off_zero(omega: Any, beta: Any) -> Any:
        return xp.where(xp.abs(beta * omega) < _NEAR_ZERO, _NEAR_ZERO / beta, omega)

    def divided(values: Any, omega: Any, beta: Any) -> Any:
        x = beta * omega
        return (
            values * xp.exp(xp.minimum(x, 0)) / (-np.pi * xp.sign(x) * xp.expm1(-xp.abs(x)))
        )

    omega = host.run(off_zero, omega, result.beta, unrounded=True)
    return host.run(divided, spectrum(omega), omega, result.beta)


@singledispatch
def of_two_particles(result: Any, q: Any, z: Any, channel: str, accuracy: Any) -> Any:
    """-χ[*q, z], which has the positive spectrum in irjax's convention."""
    require_result(result)
    require_channel(channel)
    q, chi = checked_momenta(q, result.model.mesh, "q"), getattr(result, CHANNELS[channel])
    flat, accuracy = q.reshape(-1, q.shape[-1]), _or_default(result, accuracy)
    return _continued(result.bases.basis_b, -chi, flat, z, accuracy).reshape(
        *q.shape[:-1], -1
    )


def fermi_surface(
    result: EngineResult, mesh: Any = None, *, spin: str | None = None
) -> Annotated[jax.Array, "*mesh"]:
    """A(k, ω) averaged over about ±2T around the Fermi level: -βG(k, β/2)/π.

    That needs no continuation. On a finer `mesh`, ε and Σ are interpolated.
    """
    check_result(result)
    parts = on_imaginary_axis(result, spin)
    mesh = finer_mesh(
        parts[0].levels.shape[: None if parts[0].weights is None else -2], mesh
    )
    needed = (
        64
        * len(result.frequencies)
        * np.prod(mesh, dtype=float)
        * np.size(parts[0].weights) ** 2
    )
    require_host_memory(needed, described(mesh), "for a Fermi surface", "Use fewer.")
    return host.run(
        partial(_at_half_beta, mesh),
        half_axis(result.basis),
        [x._replace(g=None) for x in parts],
    )


@singledispatch
def on_imaginary_axis(result: Any, spin: str | None) -> list[Part]:
    require_result(result, Result | OrderedResult)
    return parts_of(result, None, spin)


def finer_mesh(own: tuple[int, ...], mesh: Any) -> tuple[int, ...]:
    """That to which a result is interpolated: by default its own."""
    mesh = own if mesh is None else checked_mesh(mesh)
    if len(mesh) != len(own):
        raise ValueError(f"mesh must have {len(own)} sides, like the model's.")
    return tuple(mesh)


def _traced(g: Any, weights: Any) -> Any:
    return (
        g if weights is None else (xp.diagonal(g, axis1=-2, axis2=-1) * weights).sum(axis=-1)
    )


def resolvent(z: Any, levels: Any, weights: Any) -> Any:
    if weights is None:
        return 1 / (z - levels)
    unit = xp.eye(len(weights), dtype=weights.dtype)
    return _traced(inverse_without_pivots(z[..., None, None] * unit - levels), weights)


def _at_half_beta(mesh: tuple[int, ...], axis: HalfAxis, parts: list[Part]) -> Any:
    nu = axis.fermions.frequencies.reshape(-1, *[1] * len(mesh))

    def of(part: Part) -> Any:
        interpolated = on_mesh if part.weights is None else matrices_on_mesh
        return resolvent(1j * nu, interpolated(part.levels + part.sigma, mesh), part.weights)

    return -axis.beta / np.pi * axis.fermions.at_half_beta(sum(map(of, parts)))


def _local(g: Any, weights: Any) -> Any:
    return _traced(g, weights).reshape(len(g), -1).mean(axis=1)


def _error_of(g: Any, accuracy: Any) -> Any:
    return stepped(accuracy * xp.abs(g).max())


def _interpolated(x: Any, k: Any, accuracy: Any) -> tuple[Any, Any]:
    values = at_momenta(x, k)
    size = xp.abs(values).reshape(len(k), -1).max(axis=1, keepdims=True)
    errors = stepped(accuracy * size + interpolation_error(x, k))
    return values, errors.reshape(*errors.shape, *[1] * (values.ndim - 2))


def _continued(basis: Any, x: Any, k: Any, z: Any, accuracy: float) -> Any:
    """[k, z, ...]."""
    values, errors = host.run(_interpolated, x, k, trusted(accuracy), unrounded=True)
    return fitted(basis, values, errors, z)


def fitted(basis: Any, values: Any, errors: Any, z: Any) -> Any:
    """The same from values[k, frequency, ...]."""
    wn, count = MatsubaraSampling(basis, positive_only=True), len(values)
    if not host.is_concrete(wn, values, z):
        g, converged = _at_each(wn, values, errors, z)
        return jax.vmap(nan_unless)(converged, g)
    g = np.zeros((count, len(z), *values.shape[2:]), np.result_type(z.dtype, values.dtype))
    converged = np.zeros(count, bool)
    if count >= _REPAYS_COMPILING:
        g, converged = map(np.array, _at_each(wn, values, errors, z))
    # A direct call finds by how much the errors, which are only a guess, are too small.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        for row in np.flatnonzero(~converged):
            g[row], converged[row] = _at(wn, values[row], errors[row], z)
    _has_fitted(converged.all())
    return g


def _has_fitted(converged: Any) -> Any:
    return required(
        converged,
        "No positive spectrum fits this result. Solve on a finer mesh, keep to its "
        "points, or raise accuracy.",
    )


def _at(wn: MatsubaraSampling, values: Any, errors: Any, z: Any) -> tuple[Any, Any]:
    found = maxent(wn, values, errors=errors, constant=False)
    return found(z), found.converged


_at_each: Callable[..., Any] = jax.jit(jax.vmap(_at, (None, 0, 0, None)))


def trusted(accuracy: float) -> float:
    if not 0 < accuracy < 1:
        raise ValueError(f"accuracy is a share, between 0 and 1; got {accuracy}.")
    return max(accuracy, 1e3 * working_rounding())


def energies(omega: Any, broadening: Any) -> Any:
    omega = as_inexact(omega, "omega")
    if np.iscomplexobj(omega) or not (is_traced(broadening) or np.all(broadening >= 0)):
        raise ValueError("omega must be real, and broadening zero or positive.")
    return as_inexact(omega + 1j * broadening, "omega")


def shaped(x: Any, shape: tuple[int, ...]) -> Any:
    return freeze(x.reshape(shape)) if isinstance(x, np.ndarray) else jnp.reshape(x, shape)


def check_result(result: Any) -> None:
    require_one_result(result, EngineResult)
    if not is_traced(result.converged) and not result.converged:
        warn("The result has not converged, so neither has its spectrum.")
