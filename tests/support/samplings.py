"""One sampling of every kind, for a basis with β near 10."""

import numpy as np

from irjax import MatsubaraSampling, TauSampling
from tests.support.transformations import random_complex

_KINDS = {
    "tau": lambda b, zeta: TauSampling(b),
    "centred tau": lambda b, zeta: TauSampling(b, use_positive_taus=False),
    "own tau": lambda b, zeta: TauSampling(b, np.linspace(9.9, 0.1, 17) ** 0.99),
    "wn": lambda b, zeta: MatsubaraSampling(b),
    "half wn": lambda b, zeta: MatsubaraSampling(b, positive_only=True),
    "own wn": lambda b, zeta: MatsubaraSampling(b, np.arange(30, -18, -2) + zeta),
    "own symmetric wn": lambda b, zeta: MatsubaraSampling(b, np.arange(-20 - zeta, 22, 2)),
    "own half wn": lambda b, zeta: MatsubaraSampling(b, np.arange(24, -2, -2) + zeta, True),
}
KINDS = list(_KINDS)


def make_sampling(kind, basis):
    return _KINDS[kind](basis, int(basis.statistics == "F"))


def dense_matrix(sampling):
    functions = (
        sampling.basis.u if isinstance(sampling, TauSampling) else sampling.basis.uhat
    )
    return np.asarray(functions(sampling.sampling_points)).T


def coefficients(sampling, rng, *shape):
    g_l = random_complex(rng, sampling.basis.size, *shape)
    return g_l.real if getattr(sampling, "positive_only", False) else g_l
