"""Sparse sums of functions that depend on a second frequency."""

from typing import Annotated, Any

import jax
import numpy as np

from irjax._arrays import Scalar, as_inexact, freeze, xp
from irjax._checks import matsubara_indices, positive_number, require_type
from irjax._pytree import Frozen, Static
from irjax.basis.finite_temp import FiniteTempBasis
from irjax.linalg import host
from irjax.offline.lines import Nodes, nodes_of

FINEST_EPS, _MOST_SHIFTS = 1e-14, 8


class ShiftedSampling(Frozen):
    """Sparse frequencies for f(n) = Σ_s f_s(n + s), where each f_s has a spectrum.

    A bubble G(ν) G(ν + ω) is such a sum, with the `shifts` 0 and m, and so is a three-point
    function. All frequencies are integers times π/β. Where n + s is even, f_s is bosonic,
    and may have any value at n + s = 0.

    Args:
        basis: It gives the statistics of n, β, and the ω_max that covers every f_s.
        shifts: Up to eight integers.
        eps: The accuracy. By default it is that of the basis, and at best 1e-14.
    """

    beta: Scalar
    _key: Static[tuple[int, tuple[int, ...], float, float]]

    def __init__(
        self, basis: FiniteTempBasis, shifts: Any, eps: float | None = None
    ) -> None:
        require_type(basis, FiniteTempBasis, "basis must be a FiniteTempBasis")
        centres = np.unique(-matsubara_indices(shifts, "shifts"))
        if not 1 <= len(centres) <= _MOST_SHIFTS:
            raise ValueError(f"Give 1 to {_MOST_SHIFTS} shifts, and not {len(centres)}.")
        eps = float(basis.accuracy) if eps is None else positive_number(eps, "eps")
        if eps >= 1:
            raise ValueError(f"eps is a relative error, below 1; got {eps}.")
        parity, eps = int(basis.statistics == "F"), max(eps, FINEST_EPS)
        self._set(
            beta=basis.beta, _key=(parity, tuple(centres.tolist()), basis.lambda_, eps)
        )

    @property
    def wn(self) -> Annotated[Any, "node"]:
        """The integers n at which f must be known, of both signs."""
        return self._nodes.n.copy()

    @property
    def frequencies(self) -> Annotated[jax.Array, "node"]:
        """πn/β."""
        return host.run(lambda beta: np.pi * self._nodes.n / beta, self.beta)

    @property
    def weights(self) -> Annotated[jax.Array, "node"]:
        """Those of `sum`."""
        return host.run(lambda beta: self._nodes.weights / beta, self.beta)

    def sum(self, values: Annotated[Any, "node ..."]) -> Annotated[jax.Array, "..."]:
        """T Σ_n f(n) over all frequencies. A term in 1/n is summed symmetrically."""
        return self._applied(self.weights, values)

    def interpolate(
        self, values: Annotated[Any, "node ..."], n: Annotated[Any, "*n"]
    ) -> Annotated[jax.Array, "*n ..."]:
        """f at any integers n, which may not be traced."""
        n = matsubara_indices(n, "n", self._key[0])
        matrix = self._nodes.interpolation(n.ravel()).reshape(*n.shape, len(self.wn))
        return self._applied(freeze(matrix), values)

    @property
    def _nodes(self) -> Nodes:
        return nodes_of(*self._key)

    def _applied(self, matrix: Any, values: Any) -> jax.Array:
        values = as_inexact(values, "values")
        if values.shape[:1] != self.wn.shape:
            raise ValueError(
                f"values must be at the {len(self.wn)} frequencies wn, along their first "
                f"axis, but have shape {values.shape}."
            )
        return host.run(lambda a, b: xp.tensordot(a, b, 1), matrix, values)

    def __repr__(self) -> str:
        shifts = sorted(-c for c in self._key[1])
        return f"ShiftedSampling(shifts={shifts}, {len(self.wn)} frequencies)"
