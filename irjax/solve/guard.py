"""What keeps Anderson mixing on course where a map is far from linear."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp

from irjax._arrays import Scalar

Point = TypeVar("Point")

# After so many steps without progress, as many plain ones follow.
_STALL = 20


def guarded_step(
    current: Point,
    image: Point,
    proposal: Point,
    admissible: jax.Array,
    size_of: Callable[[Point], jax.Array],
    mixing: Scalar,
    steps_without_progress: jax.Array,
) -> Point:
    """The proposal, or where that cannot be trusted, a plain step; of size at most one.

    A plain step averages two admissible points. It also flows past the place where a
    solution has just ceased to exist, around which extrapolation circles.
    """
    stalled = steps_without_progress // _STALL % 2 == 1
    plain, weight = stalled | ~admissible, jnp.where(stalled, mixing / 2, mixing)
    step = jax.tree.map(
        lambda x, y, z: jnp.where(plain, weight * (y - x), z - x), current, image, proposal
    )
    length = jnp.minimum(1, 1 / size_of(step))
    shortened: Point = jax.tree.map(lambda x, d: x + length * d, current, step)
    return shortened
