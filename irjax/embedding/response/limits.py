"""What the two-particle functions ask of an impurity, and the window that holds them."""

import math
from collections.abc import Sequence
from typing import Any

from irjax._arrays import is_single_precision, is_traced, xp
from irjax._memory import require_host_memory, require_memory
from irjax.embedding.impurity import Impurity
from irjax.linalg import host
from irjax.linalg.special import norm

MAX_ORBITALS = 7
_MARGIN = 8.0  # over the Λ of the bases, where the levels are not known
_COPIES, _COPIES_IN_JAX = 6, 40


def require_double_precision() -> None:
    if is_single_precision():
        raise ValueError(
            "Two-particle functions are small differences of large terms, and need double "
            'precision. Begin with jax.config.update("jax_enable_x64", True).'
        )


def require_few_orbitals(interacting: int, orbitals: int) -> None:
    if orbitals > MAX_ORBITALS:
        most = (MAX_ORBITALS - interacting) // interacting
        raise ValueError(
            f"Two-particle functions need every eigenstate, so an impurity may have "
            f"{MAX_ORBITALS} orbitals with its bath, and not {orbitals}. "
            + (f"In DMFT, give bath={most} or less." if most > 0 else "")
        )


def require_diagonalisable(impurity: Impurity, beta: Any) -> None:
    orbitals = impurity.n_orbitals
    if impurity.h.ndim > 2:
        raise ValueError(
            "Spin and charge are separate channels only if h is the same for both spins. "
            "Give it as [i, j], and use jax.vmap for several impurities."
        )
    require_few_orbitals(len(impurity.v), orbitals)
    # The operators of every orbital between all blocks, which JAX pads to the largest.
    in_jax = is_traced(impurity, beta)
    needed = 8 * orbitals**2 * math.comb(orbitals, orbitals // 2) ** 4
    (require_memory if in_jax else require_host_memory)(
        needed * (_COPIES_IN_JAX if in_jax else _COPIES) / 3,
        f"{orbitals} orbitals",
        "for two-particle functions",
        "Use fewer bath levels.",
    )


def width_of(impurities: Sequence[Impurity]) -> Any:
    """A bound on the energy of any transition."""
    return xp.stack(
        [2 * norm(x.h, 1).sum() + min(len(x.v), 2) * xp.abs(x.v).sum() for x in impurities]
    ).max()


def window_for(needed: Any, lambda_: float) -> float:
    """The Λ to use. Under jit it cannot follow what is `needed`, and may fall short."""
    if is_traced(needed := host.values_of(needed)):
        return _MARGIN * lambda_
    needed = float(needed)
    return 2.0 ** math.ceil(math.log2(max(needed, 1))) if math.isfinite(needed) else lambda_
