"""The Dyson equation, and the Green's function of independent particles."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from irjax._arrays import as_working, is_traced, nan_unless, required, rounding_of
from irjax.algebra.operators import checked_operators
from irjax.algebra.window import complete_basis, to_times
from irjax.linalg.stacks import inverse, is_hermitian, is_positive_definite
from irjax.sampling.base import Sampling, require_sampling
from irjax.sampling.matsubara import MatsubaraSampling
from irjax.sampling.tau import TauSampling


def dyson(
    sampling: MatsubaraSampling, h: Any, sigma: Any, *, mu: Any = 0.0, overlap: Any = None
) -> jax.Array:
    """Ĝ(iν) = [(iν + μ) S - h - Σ(iν)]⁻¹ on the sampling frequencies, which come first.

    Args:
        h: One number, or matrices in the last two axes, such as [k, i, j].
        sigma: Σ as [frequency] if h is a number, and else as [frequency, ..., i, j].
            The axes in between broadcast against those of h, so a local Σ needs no k.
        mu: The chemical potential.
        overlap: S, like h, if the orbitals are not orthonormal.
    """
    require_sampling(sampling, MatsubaraSampling)
    h, s, mu, is_number = checked_operators(sampling, h, mu, overlap)
    xi = h - mu * s
    sigma, count = as_working(sigma, "sigma"), len(sampling.wn)
    orbitals = () if is_number else xi.shape[-2:]
    matches = sigma.shape[1:] == () if is_number else sigma.shape[1:][-2:] == orbitals
    if sigma.shape[:1] != (count,) or not matches:
        raise ValueError(
            f"sigma has shape {sigma.shape}, but with this sampling and h it must be "
            f"{(count, *orbitals)}. Further axes need matrices h, and go before the "
            "orbitals. Add a static Σ to h; for none at all, use free_green."
        )
    g = resolvent(sampling.frequencies, xi, s, sigma[:, None, None] if is_number else sigma)
    return _finished(g, is_number)


def free_green(
    sampling: Sampling, h: Any, *, mu: Any = 0.0, overlap: Any = None
) -> jax.Array:
    """The G of Ĝ(iν) = [(iν + μ) S - h]⁻¹ on the sampling times or frequencies.

    The points come first, and the arguments are those of `dyson`. For times, h and S must
    be Hermitian, and the levels must lie within ω_max of μ. No eigenvector is used, so
    derivatives of any order are right at degenerate levels. In τ they are those along
    Hermitian changes of h and S.
    """
    require_sampling(sampling)
    h, s, mu, is_number = checked_operators(sampling, h, mu, overlap)
    if isinstance(sampling, MatsubaraSampling):
        return _finished(resolvent(sampling.frequencies, h - mu * s, s), is_number)

    assert isinstance(sampling, TauSampling)
    basis = complete_basis(sampling.basis)
    valid = required(
        is_hermitian(s) & is_hermitian(h, scale=basis.wmax),
        lambda: "h and overlap must be finite and Hermitian. Check how they were built.",
    )
    # The half axis cannot carry an anti-Hermitian part, not even that of a derivative.
    xi, s = ((x + x.conj().mT) / 2 for x in (h - mu * s, s))
    valid &= required(
        _has_levels_within(xi, s, basis.wmax), lambda: _fault(xi, s, basis.wmax)
    )
    wn = MatsubaraSampling(basis, positive_only=True)
    g = resolvent(wn.frequencies, xi, s)
    # G(τ) is Hermitian: its real part is symmetric, and its imaginary part antisymmetric.
    g_tau = to_times(wn, (g + g.mT) / 2, sampling)
    if jnp.iscomplexobj(xi):
        g_tau = g_tau + 1j * to_times(wn, (g - g.mT) / 2j, sampling)
    return _finished(nan_unless(valid, g_tau), is_number)


@jax.jit
def resolvent(nu: jax.Array, xi: jax.Array, s: jax.Array, sigma: Any = None) -> jax.Array:
    def at_one_frequency(nu: jax.Array, sigma: Any) -> jax.Array:
        return 1j * nu * s - xi - (0 if sigma is None else sigma)

    return inverse(jax.vmap(at_one_frequency)(nu, sigma))


@jax.jit
def _has_levels_within(xi: jax.Array, s: jax.Array, wmax: Any) -> jax.Array:
    edge = wmax * (1 + rounding_of(xi) ** 0.5) * s
    return is_positive_definite(jnp.stack([edge - xi, edge + xi]))


def _fault(xi: jax.Array, s: jax.Array, wmax: Any) -> str:
    if not jnp.isfinite(xi).all():
        return "mu must be finite."
    if not is_positive_definite(s):
        return "overlap must be positive definite. Remove linearly dependent orbitals."
    reach = np.abs(np.linalg.eigvals(np.linalg.solve(s, xi))).max()
    return (
        f"A level lies {reach:.6g} from mu, but this basis reaches only {float(wmax):.6g}. "
        "Build one with a larger wmax, or with more polynomials."
    )


def _finished(g: jax.Array, is_number: bool) -> jax.Array:
    if not is_traced(g) and not jnp.isfinite(g).all():
        raise ValueError(
            "G is not finite. Check the input for NaN; for bosons, no level may lie at mu."
        )
    return g[..., 0, 0] if is_number else g
