"""Imaginary times, held so that those near β keep their digits."""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np


class Times(NamedTuple):
    """Vectors that place times in [-β, β]. A negative τ is placed as τ + β."""

    distance: Any  # from the nearer end of [0, β], in units of β
    upper: Any  # whether that end is β
    negative: Any

    @staticmethod
    def of(tau: Any, beta: Any, xp: ModuleType = np) -> "Times":
        negative = xp.signbit(tau)
        tau = xp.where(negative, -tau, tau)
        upper = tau > beta / 2
        # β - τ is exact here, whereas 1 - τ/β would lose Λ roundings.
        return Times(xp.where(upper, beta - tau, tau) / beta, upper != negative, negative)

    @staticmethod
    def symmetric(lower_half: tuple[float, ...], positive: bool = True) -> "Times":
        """Times in (0, 1/2] and their mirror images, which lie near 1 or else below 0."""
        near = np.array(lower_half)
        far = near[near < 0.5][::-1]
        distance = np.concatenate([near, far] if positive else [far, near])
        index = np.arange(len(distance))
        upper = index >= len(near) if positive else index < len(far)
        return Times(distance, upper, upper & (not positive))

    def fraction(self, xp: ModuleType = np) -> Any:
        """τ/β in [0, 1], rounded."""
        return xp.where(self.upper, 1 - self.distance, self.distance)

    def continued(self, values: Any, zeta: int, xp: ModuleType = np) -> Any:
        """Values [time, l] on [0, β], continued (anti)periodically to negative times."""
        return xp.where(self.negative[:, None], -values, values) if zeta else values
