"""The functions on which a sampling is planned."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from irjax.offline import evaluation
from irjax.offline.expansion import Expansion
from irjax.offline.times import Times


@dataclass(frozen=True)
class Frame:
    """Functions that span a basis, at β = 1 and in float64.

    Mostly they are the basis functions themselves. Where those are badly conditioned,
    the basis maps its coefficients to those of better ones.

    Attributes:
        key: Identifies the functions, so that plans can be memoised.
        u: From `Times` to the values [time, l] on [0, 1].
        uhat: From reduced frequencies, as floats, to the transforms [frequency, l].
        alternating: Whether function l has the parity of l about β/2.
        floor: For functions that may be nearly dependent, the fraction of the largest
            singular value below which a combination of them counts as zero.
    """

    key: Hashable
    zeta: int
    u: Callable[[Times], Any] = field(compare=False)
    uhat: Callable[[Any], Any] = field(compare=False)
    alternating: bool
    floor: float | None = None

    def at_times(self, times: Times) -> Any:
        return times.continued(self.u(times), self.zeta)


def ir_frame(expansion: Expansion, size: int, zeta: int) -> Frame:
    orders = np.arange(size)
    return Frame(
        (expansion, size),
        zeta,
        lambda times: evaluation.u(expansion.u, orders, times),
        lambda n: evaluation.uhat(expansion.uhat[zeta], orders, n, zeta),
        alternating=True,
    )
