"""Nodes for functions of a Matsubara frequency whose poles lie on several lines.

All is at β = 1, where the integer n stands for iπn. A line with the centre c holds the
functions 1/(iπ(n - c) - ε) with |ε| ≤ Λ. Where n = c can occur, the line is bosonic, and the
value at that point is a number of its own.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.linalg import qr, solve_triangular

_DENSE = 24  # so many frequencies on each side of a line are all candidates
_PER_OCTAVE, _FARTHEST = 8, 32.0  # the others, up to this multiple of Λ
_LEAST_LAMBDA = 16.0


@dataclass(frozen=True)
class Nodes:
    """Enough values of a function to know it everywhere."""

    centres: tuple[int, ...]
    poles: Any
    n: Any  # ascending
    _q: Any
    _r: Any

    @property
    def weights(self) -> Any:
        """Σ_n f(n) = weights @ f(self.n), where terms in 1/n are summed symmetrically."""
        half = self.poles / 2
        of_lines = [
            1 / self.poles - 0.5 / np.tanh(half) if self._is_on(c) else -0.5 * np.tanh(half)
            for c in self.centres
        ]
        of_points = np.ones(sum(map(self._is_on, self.centres)))
        return self._from_nodes(np.concatenate([*of_lines, of_points])[None])[0]

    def interpolation(self, n: Any) -> Any:
        """[n, node]."""
        return self._from_nodes(_functions(self.centres, self.poles, n))

    def _is_on(self, centre: int) -> bool:
        return bool((self.n[0] - centre) % 2 == 0)

    def _from_nodes(self, of_functions: Any) -> Any:
        weights = solve_triangular(self._r, self._q.conj().T @ of_functions.T).T
        return weights * _emphasis(self.centres, self.n)


@lru_cache(maxsize=512)
def nodes_of(parity: int, centres: tuple[int, ...], lambda_: float, eps: float) -> Nodes:
    """For the n of this parity. If the lines have a mirror symmetry, so have the nodes."""
    poles, steps = _poles(lambda_, eps), 2 * _offsets(lambda_)
    sides = [c + np.append(-steps - 2, steps) + (c + parity) % 2 for c in centres]
    candidates, middle = np.concatenate(sides), min(centres) + max(centres)
    is_symmetric = middle % 2 == 0 and all(middle - c in centres for c in centres)
    candidates = np.union1d(candidates, middle - candidates if is_symmetric else candidates)
    rows = _functions(centres, poles, candidates) * _emphasis(centres, candidates)[:, None]
    chosen = _independent_rows(rows, eps, is_symmetric)
    return Nodes(centres, poles, candidates[chosen], *qr(rows[chosen].T, mode="economic"))


@dataclass(frozen=True)
class Resolvent:
    """1/(ε - iπn) = Σ_l u_l(n) v_l(ε) for n ≠ 0, with real v: the IR of this kernel.

    The v_l are combinations of the kernel at a few `frequencies`, so they are analytic.
    """

    frequencies: Any
    from_samples: Any  # [l, (real, imaginary), frequency]
    _poles: Any
    _from_poles: Any

    def u(self, n: Any) -> Any:
        """[n, l]."""
        return 1 / (self._poles - 1j * np.pi * n[:, None]) @ self._from_poles


@lru_cache(maxsize=16)
def resolvent_of(parity: int, lambda_: float, eps: float) -> Resolvent:
    poles, nu = _poles(lambda_, eps), np.pi * (2 * _offsets(lambda_) + 2 - parity)
    kernel = nu[:, None] ** 0.5 / (poles - 1j * nu[:, None])
    chosen = _independent_rows(kernel, eps, False)
    u, s, v = np.linalg.svd(np.vstack([kernel[chosen].real, kernel[chosen].imag]), False)
    kept = s > eps * s[0]
    from_samples = u.T[kept].reshape(-1, 2, len(chosen)) * nu[chosen] ** 0.5
    return Resolvent(nu[chosen], from_samples, poles, v[kept].T / s[kept])


def _functions(centres: tuple[int, ...], poles: Any, n: Any) -> Any:
    """[n, function]: those of each line, and then the points on the bosonic ones."""
    distances = [(n - c)[:, None] for c in centres]
    lines = [(x != 0) / (1j * np.pi * x - poles) for x in distances]
    return np.hstack([*lines, *(x == 0 for x in distances if (x % 2 == 0).all())])


def _emphasis(centres: tuple[int, ...], n: Any) -> Any:
    """A node far from every line stands for many frequencies in a sum."""
    return np.sqrt(np.abs(n[:, None] - centres).min(axis=1) + 1.0)


@lru_cache(maxsize=16)
def _offsets(lambda_: float) -> Any:
    last = _FARTHEST * max(lambda_, _LEAST_LAMBDA) / (2 * np.pi)
    sparse = np.geomspace(_DENSE, last, int(_PER_OCTAVE * np.log2(last / _DENSE)) + 2)
    return np.union1d(np.arange(_DENSE), sparse.astype(int))


@lru_cache(maxsize=16)
def _poles(lambda_: float, eps: float) -> Any:
    """Those of a DLR, on a grid that is finest near zero and at the edges."""
    reach = np.arcsinh(max(lambda_, _LEAST_LAMBDA) / np.pi)
    fine = np.pi * np.sinh(reach * np.sin(np.linspace(-np.pi / 2, np.pi / 2, 400)))
    nu = np.pi * (2 * _offsets(lambda_) + 1)
    kernel = nu[:, None] ** 0.5 / (1j * nu[:, None] - fine)
    r, order = qr(np.vstack([kernel.real, kernel.imag]), mode="r", pivoting=True)
    sizes = np.abs(np.diagonal(r))
    return np.sort(fine[order[: np.sum(sizes > max(eps / 30, 1e-15) * sizes[0])]])


def _independent_rows(rows: Any, eps: float, in_pairs: bool) -> Any:
    """Greedily. `in_pairs`, each comes with its mirror image from the other end."""
    left = rows.copy()
    chosen: list[int] = []
    floor = eps**2 * np.max(np.sum(np.abs(rows) ** 2, axis=1))
    while len(chosen) + in_pairs < min(rows.shape):
        squares = np.einsum("ij,ij->i", left.view(float), left.view(float))
        if squares[best := int(squares.argmax())] <= floor:
            break
        new = sorted({best, len(rows) - 1 - best}) if in_pairs else [best]
        directions = np.linalg.qr(left[new].T)[0]
        left -= (left @ directions.conj()) @ directions.T
        left[new] = 0
        chosen += new
    return np.sort(chosen)
