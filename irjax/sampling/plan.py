"""The dimensionless matrices of a sampling, in float64 on the host."""

import hashlib
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from irjax.linalg.folding import (
    Folding,
    MirroredFrequencies,
    MirroredTimes,
    PositiveFrequencies,
)
from irjax.offline import evaluation, points
from irjax.offline.expansion import Expansion

# A pseudo-inverse loses cond roundings in the fitted function; its factors lose none.
_MAX_COND_OF_ONE_MATRIX = 10.0


class Plan:
    """The matrix [point, l] at β = 1, and its least-squares inverse.

    Plans are equal if their matrices are, so one can be a static argument.

    Args:
        equilibrate: Fit with rows of unit norm. On the default points this removes
            nearly all of the condition number.
    """

    def __init__(self, matrix: Any, folding: Folding | None, equilibrate: bool) -> None:
        self.matrix, self.folding = matrix, folding
        digest = hashlib.sha256(matrix.tobytes()).digest()
        self._key = (digest, matrix.shape, folding, equilibrate)

        weights = np.linalg.norm(matrix, axis=1) ** -float(equilibrate)
        system = self._as_solved(weights[:, None] * matrix)
        left, s, right = np.linalg.svd(system, full_matrices=False)
        self.rank = int(np.count_nonzero(s > max(system.shape) * 2.2e-16 * s[0]))
        self.fit_cond = _condition(s, matrix.shape[1])

        self.fit_factors: tuple[Any, ...] | None = None
        if self.rank == matrix.shape[1]:
            first = left.conj().T * np.resize(weights, len(system))
            second = right.conj().T / s
            self.fit_factors = (first, second)
            if self.fit_cond <= _MAX_COND_OF_ONE_MATRIX:
                self.fit_factors = (_polished(second @ first, self._as_solved(matrix)),)

    @cached_property
    def cond(self) -> float:
        s = np.linalg.svd(self._as_solved(self.matrix), compute_uv=False)
        return _condition(s, self.matrix.shape[1])

    def _as_solved(self, matrix: Any) -> Any:
        if isinstance(self.folding, PositiveFrequencies):
            return np.concatenate([matrix.real, matrix.imag])
        return matrix

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Plan) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


@lru_cache(maxsize=64)
def default_tau_plan(expansion: Expansion, size: int, zeta: int, positive: bool) -> Plan:
    """The far half comes from parity: as floats, times near β have lost digits."""
    t = np.array(points.time_points(expansion, size))
    orders = np.arange(size)
    near = expansion.u.select(orders).evaluate(t)
    far = near[: size // 2][::-1] * (-1.0) ** orders
    if positive:
        return Plan(np.vstack([near, far]), MirroredTimes(size), equilibrate=True)
    return Plan(np.vstack([(-1) ** zeta * far, near]), None, equilibrate=True)


def tau_plan(expansion: Expansion, size: int, zeta: int, tau: Any, beta: float) -> Plan:
    matrix = evaluation.u(expansion.u, np.arange(size), tau, beta, zeta) * beta**0.5
    return Plan(matrix, None, equilibrate=False)


@lru_cache(maxsize=64)
def matsubara_plan(
    expansion: Expansion,
    size: int,
    zeta: int,
    frequencies: tuple[int, ...],
    positive_only: bool,
    equilibrate: bool,
) -> Plan:
    n = np.array(frequencies, dtype=np.float64)
    matrix = evaluation.uhat(expansion.uhat[zeta], np.arange(size), n, 1.0, zeta)
    folding: Folding | None = None
    if positive_only:
        folding = PositiveFrequencies(len(n), zeta)
    elif np.array_equal(n, -n[::-1]):
        folding = MirroredFrequencies(len(n), zeta)
    return Plan(matrix, folding, equilibrate)


def _polished(inverse: Any, matrix: Any) -> Any:
    """One Newton step takes out the rounding errors of the SVD."""
    return inverse + (np.eye(len(inverse)) - inverse @ matrix) @ inverse


def _condition(s: Any, size: int) -> float:
    return float(s[0] / s[-1]) if len(s) == size and s[-1] > 0 else np.inf
