"""What keeps Anderson mixing on course where the gap is small and Σ̃ is large."""

import jax
import jax.numpy as jnp

from irjax._arrays import Scalar, matmul
from irjax.molecule.dyson import SelfEnergy

# The most that Im Σ̃ may rise above zero, in units of the frequency.
_ACAUSAL = 0.1
# The largest change of G⁻¹ in one step, relative to G⁻¹.
_TRUST = 2.0
# After so many steps without progress, as many plain ones follow.
_STALL = 20


def is_causal(dynamic: jax.Array, frequencies: jax.Array) -> jax.Array:
    """Whether Im Σ̃_ii(iν) ≤ 0, as far as it matters to G."""
    damping = jnp.diagonal(dynamic.imag, axis1=-2, axis2=-1).reshape(len(frequencies), -1)
    return (damping.max(axis=1) <= _ACAUSAL * frequencies).all()


def safe_step(
    current: SelfEnergy,
    image: SelfEnergy,
    proposal: SelfEnergy,
    g_iw: jax.Array,
    frequencies: jax.Array,
    mixing: Scalar,
    steps_without_progress: jax.Array,
) -> SelfEnergy:
    """The proposal, or where that cannot be trusted, a plain or a shorter step.

    A plain step averages two causal functions, so it is causal. It also flows past the
    place where a solution has just ceased to exist, around which extrapolation circles.
    """
    stalled = steps_without_progress // _STALL % 2 == 1
    plain = stalled | ~is_causal(proposal.dynamic, frequencies)
    weight = jnp.where(stalled, mixing / 2, mixing)
    step = jax.tree.map(
        lambda x, y, z: jnp.where(plain, weight * (y - x), z - x), current, image, proposal
    )
    length = jnp.minimum(1, _TRUST / _relative_size(step, g_iw))
    shortened: SelfEnergy = jax.tree.map(lambda x, d: x + length * d, current, step)
    return shortened


def _relative_size(step: SelfEnergy, g_iw: jax.Array) -> jax.Array:
    """The largest |G δΣ|, without the common shift of the levels that μ will follow."""
    change = step.fock + step.dynamic
    near_mu = matmul(g_iw[0], g_iw[0].conj()).real
    common = (near_mu * change[0].real).sum(axis=(1, 2)) / jnp.trace(
        near_mu, axis1=1, axis2=2
    )
    relative = matmul(g_iw, change) - common[:, None, None] * g_iw
    return jnp.asarray(jnp.linalg.norm(relative, axis=(2, 3)).max())
