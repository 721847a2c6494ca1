"""The fluctuation-exchange approximation."""

import os

import jax
from jax.sharding import Mesh

from irjax.lattice.approximation import Approximation, Susceptibilities, closed_rings
from irjax.lattice.hubbard import Hubbard
from irjax.lattice.result import Result
from irjax.lattice.self_consistency import solve_with
from irjax.linalg.special import reciprocal
from irjax.sampling.basis_set import FiniteTempBasisSet
from irjax.solve.iteration import Callback


def flex(
    model: Hubbard,
    bases: FiniteTempBasisSet,
    *,
    start: Result | None = None,
    tol: float | None = None,
    max_iterations: int = 200,
    mixing: float = 0.7,
    mixing_depth: int = 8,
    callback: Callback | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    device_mesh: Mesh | None = None,
) -> Result:
    """Solve FLEX, with the spin and charge ladders of the particle-hole channel.

        χ₀(r, τ) = G(r, τ) G(-r, β - τ)
        χ_s = χ₀/(1 - Uχ₀),  χ_c = χ₀/(1 + Uχ₀)
        Σ(r, τ) = U² (3χ_s/2 + χ_c/2 - χ₀)(r, τ) G(r, τ)

    The start may lie beyond the Stoner instability; a converged result never does. It is
    differentiable in `model`, and in β through `bases.rescale`.

    Args:
        model: The Hubbard model.
        bases: From `model.choose_bases(beta)`.
        start: An earlier result on the same mesh and bases, which may have been rescaled.
            The loop begins at its Σ and μ, and not at Σ = 0.
        tol: Stop when no element of Σ(k, iν) changes by more than this. The
            default is 1e-10, or in single precision 1e-5 of the bandwidth plus |U|.
        max_iterations: The most evaluations of Σ.
        mixing: The fraction of each change that is accepted. Lower it if the
            residual swings.
        mixing_depth: How many earlier steps Anderson mixing uses. Each costs two
            copies of Σ.
        callback: Called on the host as each iteration ends, with one object that has
            the attributes `iteration`, `residual`, `mu` and `stoner`.
        checkpoint: A file that is replaced after each iteration. If it exists, the run
            resumes from it, and not from `start`. It cannot be used under jit, grad or vmap.
        device_mesh: Split the k-points over these devices. Their number must divide the
            first side of the k mesh.
    """
    options = tol, max_iterations, mixing, mixing_depth, callback, checkpoint, device_mesh
    return solve_with(FLEX, model, bases, start, *options)


def _instability(u: jax.Array, chi0: jax.Array) -> jax.Array:
    """In the spin channel, or for an attractive U in the charge channel."""
    return abs(u) * chi0.max()


def _susceptibilities(u: jax.Array, chi0: jax.Array) -> Susceptibilities:
    spin, charge = chi0 * reciprocal(1 - u * chi0), chi0 * reciprocal(1 + u * chi0)
    return Susceptibilities(chi0, spin, charge)


def _interaction(u: jax.Array, chi: Susceptibilities) -> jax.Array:
    return u**2 * (1.5 * chi.spin + 0.5 * chi.charge - chi.bare)


def _pairing(u: jax.Array, chi: Susceptibilities, channel: str) -> jax.Array:
    if channel == "singlet":
        return u**2 * (3 * chi.spin - chi.charge) / 2
    return -(u**2) * (chi.spin + chi.charge) / 2


def _rings(u: jax.Array, chi0: jax.Array) -> jax.Array:
    """Three spin channels and one of charge, which count the second order twice."""
    x = u * chi0
    return 1.5 * closed_rings(x) + 0.5 * closed_rings(-x) + x**2 / 2


FLEX = Approximation("flex", _instability, _susceptibilities, _interaction, _pairing, _rings)
