"""What keeps Anderson mixing on course where the gap is small and Σ̃ is large."""

import jax
import jax.numpy as jnp

from irjax._arrays import Scalar, matmul
from irjax._devices import Devices
from irjax.molecule.dyson import SelfEnergy
from irjax.sampling.half_axis import HalfAxis
from irjax.solve.guard import guarded_step

# The most that Im Σ̃ may rise above zero, in units of the frequency.
_ACAUSAL = 0.1
# The largest change of G⁻¹ in one step, relative to G⁻¹.
_TRUST = 2.0


def is_causal(dynamic: jax.Array, frequencies: jax.Array) -> jax.Array:
    """Whether Im Σ̃_ii(iν) ≤ 0, as far as it matters to G."""
    damping = jnp.diagonal(dynamic.imag, axis1=-2, axis2=-1).reshape(len(frequencies), -1)
    return (damping.max(axis=1) <= _ACAUSAL * frequencies).all()


def safe_step(
    current: SelfEnergy,
    image: SelfEnergy,
    proposal: SelfEnergy,
    g_iw: jax.Array,
    mesh: HalfAxis,
    mixing: Scalar,
    steps_without_progress: jax.Array,
) -> SelfEnergy:
    causal = is_causal(proposal.dynamic, mesh.wn.frequencies)
    return guarded_step(
        current,
        image,
        proposal,
        causal,
        lambda step: _relative_size(step, g_iw, mesh.devices) / _TRUST,
        mixing,
        steps_without_progress,
    )


def _relative_size(step: SelfEnergy, g_iw: jax.Array, devices: Devices) -> jax.Array:
    """The largest |G δΣ|, without the common shift of the levels that μ will follow."""
    g_iw, change = devices.split((g_iw, step.fock + step.dynamic), 0)
    lowest = devices.first_row(g_iw)
    near_mu = matmul(lowest, lowest.conj()).real
    common = (near_mu * devices.first_row(change).real).sum(axis=(1, 2)) / jnp.trace(
        near_mu, axis1=1, axis2=2
    )
    relative = devices.split(matmul(g_iw, change), 0) - common[:, None, None] * g_iw
    return jnp.asarray(jnp.linalg.norm(relative, axis=(2, 3)).max())
