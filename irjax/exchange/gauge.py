"""Δ = H↑ - H↓ means something only if each orbital is much the same for both spins."""

from typing import Any

import numpy as np

# In bcc Fe, the difference of the spins' hoppings is up to 0.2 of their sum. With two
# orbitals exchanged, it is 0.7 or more.
_UNLIKE, _NOISE = 0.5, 0.02


def unlike_orbitals(vectors: Any, h: Any, owners: list[int | None]) -> Any:
    """The indices of those that are not, to judge by h[spin, R, orbital, orbital]."""
    between_atoms = np.array([[a != b for a in owners] for b in owners])
    hoppings = h * (np.any(vectors, axis=1)[:, None, None] | between_atoms)
    difference, total = _difference_and_sum(hoppings)
    # A sign shows only between different orbitals, and those hoppings may be the lesser.
    opposed, aligned = _difference_and_sum(hoppings * ~np.eye(len(owners), dtype=bool))
    flipped = opposed > np.maximum(aligned, _NOISE * total)
    # One flipped orbital changes the hoppings of its neighbours too.
    return np.flatnonzero(flipped if flipped.any() else difference > _UNLIKE * total)


def _difference_and_sum(h: Any) -> Any:
    """Their norms, for each orbital."""
    return np.linalg.norm([h[0] - h[1], h[0] + h[1]], axis=(1, 3))
