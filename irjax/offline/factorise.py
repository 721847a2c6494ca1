"""SVD of one half kernel, with every singular triple at full relative accuracy.

Only a rank-revealing factorisation A ≈ L D U needs extended precision. L and U are
well conditioned, so rounding them to float64 is a small *relative* perturbation
of each singular value, and one-sided Jacobi keeps it so.
"""

from typing import NamedTuple

import numpy as np

from irjax.offline.double_double import DoubleDouble, Floats
from irjax.offline.kernel import HalfKernel
from irjax.offline.sliced_product import SLICES, cut, matmul, multiply_slices


class HalfSVD(NamedTuple):
    """Singular values, and singular functions as [node, l], orthonormal on the half.

    Left function l is also Σ_j (column j of `skeleton`) mixture[j, l], which
    gives its Fourier transform in closed form.
    """

    s: Floats
    u: Floats
    v: Floats
    skeleton: HalfKernel
    mixture: DoubleDouble


def half_svd(kernel: HalfKernel, t: DoubleDouble, t_weights: Floats) -> HalfSVD:
    """The weights are the square roots of quadrature weights, as in the kernel."""
    columns = kernel.pivot_columns()
    lower, rows = _cross_approximation(kernel, columns, t, t_weights)
    pivots = rows[np.arange(len(columns)), columns]
    upper = rows.hi / pivots.hi[:, None]

    r_left, r_right = (np.asarray(np.linalg.qr(x, "r")) for x in (lower, upper.T))
    left, s, right = _jacobi_svd((r_left * pivots.hi) @ r_right.T)
    # Going through R, not Q, keeps nodes of small weight accurate.
    left, right = np.linalg.solve(r_left, left), np.linalg.solve(r_right, right)

    return HalfSVD(
        s,
        lower @ left / t_weights[:, None],
        upper.T @ right / kernel.weights[:, None],
        kernel.restricted(columns),
        _solve_refined(
            rows[:, columns] / pivots[:, None], DoubleDouble.of(left) / pivots[:, None]
        ),
    )


def _cross_approximation(
    kernel: HalfKernel, columns: list[int], t: DoubleDouble, t_weights: Floats
) -> tuple[Floats, DoubleDouble]:
    """L and DU from Gaussian elimination that sees only the pivot rows and columns."""
    rank, n_t, n_w = len(columns), len(t_weights), len(kernel.weights)
    pivot_columns = kernel.restricted(columns).at_times(t) * t_weights[:, None]
    lower = np.empty((n_t, rank))
    rows = DoubleDouble.of(np.empty((rank, n_w)))
    lower_cut, rows_cut = np.empty((SLICES, rank, n_t)), np.empty((SLICES, rank, n_w))

    for k, q in enumerate(columns):
        known = multiply_slices(rows_cut[:, None, :k, q], lower_cut[:, :k])
        column = pivot_columns[:, k] - known[0]
        p = int(np.argmax(np.abs(column.hi)))
        known = multiply_slices(lower_cut[:, None, :k, p], rows_cut[:, :k])
        row = (kernel.at_times(t[p, None]) * t_weights[p] - known)[0]
        column = column / column[p]

        lower[:, k], rows.hi[k], rows.lo[k] = column.hi, row.hi, row.lo
        lower_cut[:, k], rows_cut[:, k] = cut(column), cut(row)
    return lower, rows


def _jacobi_svd(graded: Floats) -> tuple[Floats, Floats, Floats]:
    # numpy.linalg.svd is accurate only relative to the largest singular value.
    from scipy.linalg.lapack import dgejsv

    s, left, right, work, _, info = dgejsv(graded, joba=2, jobr=0, jobp=0)
    if info != 0:
        raise np.linalg.LinAlgError(f"LAPACK's dgejsv failed with info = {info}.")
    return left, s * (work[0] / work[1]), right


def _solve_refined(triangle: DoubleDouble, rhs: DoubleDouble) -> DoubleDouble:
    """Solve with the upper triangle of a well-conditioned matrix, in double-double."""
    triangle = DoubleDouble(np.triu(triangle.hi), np.triu(triangle.lo))
    inverse = np.linalg.inv(triangle.hi)
    x = DoubleDouble.of(inverse @ rhs.hi)
    for _ in range(2):
        x = x + inverse @ (rhs - matmul(triangle, x)).hi
    return x
