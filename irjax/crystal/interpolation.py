"""Matrices in localised orbitals, from the mesh to other momenta."""

from typing import Any

import numpy as np

from irjax.crystal.zone import sites

_SAME_DISTANCE = 1e-5
_BLUR = 4  # the power of the distance by which the rough interpolation weighs the images


def interpolated(
    x: Any, mesh: Any, k: Any, vectors: Any, dimension: int, centres: Any
) -> tuple[Any, Any]:
    """x[..., mesh, i, j] at k, and a rougher version. Both equal x on the mesh.

    An element in real space goes to the image at which its two orbitals are nearest. The
    rough one gives a share to the other images, and so shows how much that choice matters.
    """
    cells, labels = sites(mesh, dimension)
    offsets, found = centres - centres[:, None], np.zeros((2, *x.shape[:-3], 1, 1, 1))
    for label in range(labels.max() + 1):
        images = cells[labels == label]
        lengths = np.linalg.norm((images @ vectors)[:, None, None] + offsets, axis=-1)
        nearness = (lengths.min(axis=0) + 1e-9) / (lengths + 1e-9)
        weights = np.array([nearness > 1 - _SAME_DISTANCE, nearness**_BLUR])
        weights /= weights.sum(axis=1, keepdims=True)
        # From the mesh's first point, all images have one element, even if it is shifted.
        waves = np.exp(2j * np.pi * (k - mesh[0]) @ images.T)
        back = np.exp(-2j * np.pi * (mesh - mesh[0]) @ images[0]) / len(mesh)
        element = np.tensordot(back, x, (0, -3))[..., None, :, :]
        spread = [np.tensordot(waves, w, 1) * element for w in weights]
        found = found + np.array(spread)
    return found[0], found[1]
