"""What the gap equation gives."""

from dataclasses import dataclass, field

import jax

from irjax.solve.convergence import Convergence


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class GapResult(Convergence):
    """The leading solution of the gap equation, with `converged` and `iterations`.

    Attributes:
        eigenvalue: λ, which reaches 1 at the transition.
        frequencies: The positive sampling frequencies ν.
        gap_iw: Δ(k, iν) on them, as [frequency, *mesh]. Its largest real or imaginary part
            is 1. The real part is even in ν, and the imaginary part odd. With several
            orbitals it ends in [a, b]; then, or with `count`, its largest element is 1.
        channel: "singlet" or "triplet".
    """

    eigenvalue: jax.Array
    frequencies: jax.Array
    gap_iw: jax.Array
    channel: str = field(metadata={"static": True})

    def __repr__(self) -> str:
        return (
            f"GapResult(eigenvalue={self.eigenvalue}, channel={self.channel!r}, "
            f"converged={self.converged}, iterations={self.iterations})"
        )
