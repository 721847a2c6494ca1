"""The singular value expansion K(t, w) = Σ_l u_l(t) S_l v_l(w) for one Λ."""

import hashlib
import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from irjax.offline.double_double import DoubleDouble, Floats, pi
from irjax.offline.factorise import HalfSVD, half_svds
from irjax.offline.gauss import Panels
from irjax.offline.kernel import HalfKernel
from irjax.offline.piecewise import FourierTable, Piecewise
from irjax.offline.sliced_product import matmul

MIN_LAMBDA, MAX_LAMBDA = 1e-4, 1e9
MIN_EPS = 1e-16
LOGISTIC, BOSE = "logistic", "regularized_bose"

# Functions past MIN_EPS. Their roots place the sampling points of the largest basis.
_SPARE_FUNCTIONS = 2
# From this reduced frequency on, the transforms vary slowly enough to interpolate.
_TAIL_START = 128


@dataclass(frozen=True, eq=False, repr=False)
class Expansion:
    """Tables of u_l on t in [0, 1/2] and of v_l on w in [0, Λ]; parity gives the rest.

    The functions are orthonormal on the full intervals, and u_l(1) > 0.
    `uhat[zeta]` is for bosons (zeta = 0) or fermions (zeta = 1).
    Expansions are equal if their tables are, so one can be a static argument.
    """

    kernel: str
    lambda_: float
    s: Floats
    u: Piecewise
    v: Piecewise
    uhat: tuple[FourierTable, FourierTable]

    def size(self, eps: float) -> int:
        """The number of functions with S_l / S_0 ≥ eps."""
        return int(np.count_nonzero(self.s >= eps * self.s[0]))

    @cached_property
    def _digest(self) -> bytes:
        return hashlib.sha256(self.s.tobytes() + self.u.coefficients[0].tobytes()).digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Expansion) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"Expansion({self.kernel!r}, lambda_={self.lambda_!r})"


@lru_cache(maxsize=32)
def expand(kernel: str, lambda_: float) -> Expansion:
    """The regularised Bose kernel is the logistic one with a weight on each w."""
    t, w = Panels(_time_knots(lambda_)), Panels(_energy_knots(lambda_))
    weight = w.nodes.hi / np.tanh(w.nodes.hi / 2) if kernel == BOSE else np.ones(1)
    # The sliced products are fixed-point, so bring the largest entries near one.
    gain = 1 / math.sqrt(min(lambda_, 1.0)) / weight.max()
    columns = gain * weight * np.sqrt(w.weights)
    kernels = [HalfKernel(parity, w.nodes, columns) for parity in (1, -1)]
    halves = half_svds(kernels, t.nodes, np.sqrt(t.weights))

    s = _interleave([half.s for half in halves]) / gain
    count = np.count_nonzero(s >= MIN_EPS * s[0]) + _SPARE_FUNCTIONS
    u = _interleave([half.u for half in halves])[:, :count]
    v = _interleave([half.v for half in halves])[:, :count]
    norm = np.sign(u[0]) * (-1.0) ** np.arange(count) / math.sqrt(2)
    return Expansion(
        kernel,
        lambda_,
        s[:count],
        t.interpolate(u * norm),
        w.interpolate(v * (gain * weight[:, None] * norm)),
        _fourier_tables(halves, norm, lambda_),
    )


def _fourier_tables(
    halves: list[HalfSVD], norm: Floats, lambda_: float
) -> tuple[FourierTable, FourierTable]:
    """Transform the sums of exponentials in closed form, so no phase is ever rounded."""
    inverse = Panels(_doubling_knots(1 / lambda_, 1 / _TAIL_START))
    n_tail = DoubleDouble.of(1.0) / inverse.nodes
    n_low = DoubleDouble.of(np.arange(float(_TAIL_START)))
    low: tuple[list[Floats], ...] = ([], [])
    tail: tuple[list[Floats], ...] = ([], [])
    for half in halves:
        kernel, mixture = half.skeleton, half.mixture[:, : (len(norm) + 1) // 2]
        lorentzian_tail = kernel.lorentzian(n_tail)
        for zeta in (0, 1):
            n, residues = n_low[zeta::2], kernel.residues(zeta)
            at_low = matmul(kernel.lorentzian(n) * residues, mixture)
            at_tail = matmul(lorentzian_tail * residues, mixture)
            at_tail = at_tail * (n_tail * n_tail)[:, None]
            if kernel.parity != (-1) ** zeta:
                at_low, at_tail = at_low * (n * pi())[:, None], at_tail * pi()
            low[zeta].append(at_low.hi)
            tail[zeta].append(at_tail.hi)

    bosonic, fermionic = (
        FourierTable(
            _interleave(low[zeta])[:, : len(norm)] * norm,
            inverse.interpolate(_interleave(tail[zeta])[:, : len(norm)] * norm),
        )
        for zeta in (0, 1)
    )
    return bosonic, fermionic


def _time_knots(lambda_: float) -> Floats:
    return _doubling_knots(1 / lambda_, 0.5)


def _energy_knots(lambda_: float) -> Floats:
    """Panels double in width from w = 0, and halve again towards w = Λ."""
    rising = _doubling_knots(4 / lambda_, 0.5)
    closing = [0.75, 0.875, 1.0] if lambda_ > 4 else [1.0]
    return lambda_ * np.concatenate([rising, closing])


def _doubling_knots(first: float, last: float) -> Floats:
    """0, ..., last/4, last/2, last, where the first panel is at most `first` wide."""
    doublings = max(0, math.ceil(math.log2(last / first)))
    return np.concatenate([[0.0], last * 2.0 ** np.arange(-doublings, 1)])


def _interleave(even_and_odd: list[Floats]) -> Floats:
    even, odd = even_and_odd
    count = min(2 * even.shape[-1], 2 * odd.shape[-1] + 1)
    merged = np.empty((*even.shape[:-1], count))
    merged[..., 0::2] = even[..., : (count + 1) // 2]
    merged[..., 1::2] = odd[..., : count // 2]
    return merged
