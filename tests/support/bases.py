"""One basis of every kind. Each holds poles at POLES to about 1e-12."""

import numpy as np

import irjax
from irjax import DiscreteLehmannRepresentation, FiniteTempBasis

BETA, POLES = 4.0, np.array([0.7, -0.4])


def _ir(statistics="F", **options):
    return FiniteTempBasis(statistics, BETA, 2.5, 1e-13, **options)


BASES = {
    "ir": _ir,
    "bose kernel": lambda: _ir("B", kernel=irjax.RegularizedBoseKernel(10.0)),
    "dlr": lambda: DiscreteLehmannRepresentation(_ir()),
    "own poles": lambda: DiscreteLehmannRepresentation(_ir("B"), [0.0, *POLES]),
    "legendre": lambda: irjax.LegendreBasis("F", BETA, 16),
    "chebyshev": lambda: irjax.ChebyshevBasis("B", BETA, 16),
}
AUGMENTED = {
    "constant": lambda: irjax.AugmentedBasis(_ir(), irjax.MatsubaraConst),
    "dlr and constant": lambda: irjax.AugmentedBasis(BASES["dlr"](), irjax.MatsubaraConst),
    "linear": lambda: irjax.AugmentedBasis(_ir("B"), irjax.TauConst, irjax.TauLinear),
}
