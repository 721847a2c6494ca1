"""The intermediate representation at one temperature."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from irjax._arrays import Scalar, freeze, is_traced
from irjax._checks import positive_number, positive_scalar, whole_number
from irjax._pytree import Frozen
from irjax.basis.functions import MatsubaraFunctions, OmegaFunctions, TauFunctions
from irjax.basis.kernel import LogisticKernel
from irjax.basis.sve import SVEResult, checked_eps, require_kernel, size_limit
from irjax.offline import points
from irjax.offline.expansion import MIN_EPS, Expansion, logistic_expansion


class FiniteTempBasis(Frozen):
    """K(τ, ω) = e^{-τω} / (1 + e^{-βω}) = Σ_l U_l(τ) S_l V_l(ω), truncated.

    Args:
        statistics: "F" for fermions or "B" for bosons.
        beta: The inverse temperature.
        wmax: The spectrum must lie in [-wmax, wmax]. Λ = beta * wmax may be
            anything from 1e-4 to 1e9.
        eps: Keep the functions with S_l / S_0 ≥ eps. The default is 2.2e-16.
        max_size: Keep at most this many functions.
        kernel: A `LogisticKernel` for the same Λ.
        sve_result: An expansion for the same Λ. Without `eps`, its length also
            limits the size.
    """

    _leaves = ("beta", "sve_result")
    _static = ("statistics", "size")
    beta: Scalar
    sve_result: SVEResult
    statistics: str
    size: int

    def __init__(
        self,
        statistics: str,
        beta: float,
        wmax: float,
        eps: float | None = None,
        *,
        max_size: int | None = None,
        kernel: LogisticKernel | None = None,
        sve_result: SVEResult | None = None,
    ) -> None:
        if not isinstance(statistics, str) or statistics not in ("F", "B"):
            raise ValueError(
                f"Unknown statistics {statistics!r}. Use 'F' for fermions or 'B' for bosons."
            )
        beta, wmax = positive_number(beta, "beta"), positive_number(wmax, "wmax")
        lambda_ = LogisticKernel(beta * wmax).lambda_
        cutoff = checked_eps(eps)
        limits = [size_limit(max_size, "max_size")]
        if kernel is not None:
            require_kernel(kernel)
            _require_same_lambda("kernel", kernel, lambda_)

        if sve_result is None:
            sve_result = SVEResult._complete(logistic_expansion(lambda_))
        elif not isinstance(sve_result, SVEResult):
            raise TypeError(
                f"sve_result must come from irjax.compute_sve, got {sve_result!r}."
            )
        _require_same_lambda("sve_result", sve_result.kernel, lambda_)
        if eps is None:
            limits.append(len(sve_result))

        size = min([sve_result._expansion.size(cutoff), *limits])
        self._set(statistics=statistics, beta=beta, sve_result=sve_result, size=size)

    @property
    def lambda_(self) -> float:
        """The cutoff Λ = β ω_max."""
        return self._expansion.lambda_

    @property
    def wmax(self) -> Scalar:
        return self.v.xmax

    @property
    def kernel(self) -> LogisticKernel:
        return self.sve_result.kernel

    @property
    def shape(self) -> tuple[int]:
        return (self.size,)

    @property
    def s(self) -> jax.Array:
        """The singular values S_l. They depend on Λ alone."""
        return jnp.asarray(freeze(self._expansion.s[: self.size]))

    @property
    def significance(self) -> jax.Array:
        """S_l / S_0."""
        s = self._expansion.s
        return jnp.asarray(freeze(s[: self.size] / s[0]))

    @property
    def accuracy(self) -> float:
        """S_l / S_0 of the first function left out."""
        return float(self._expansion.s[self.size] / self._expansion.s[0])

    @property
    def is_well_conditioned(self) -> bool:
        """Whether sampling on the default points is well conditioned."""
        return True

    @property
    def u(self) -> TauFunctions:
        """U_l(τ), orthonormal on [0, β], with U_l(β) > 0."""
        return TauFunctions(self.sve_result, self.beta, self._zeta, self.size)

    @property
    def v(self) -> OmegaFunctions:
        """V_l(ω), orthonormal on [-ω_max, ω_max]."""
        return OmegaFunctions(self.sve_result, self.beta, self._zeta, self.size)

    @property
    def uhat(self) -> MatsubaraFunctions:
        """Û_l(iπn/β), for odd n (fermions) or even n (bosons)."""
        return MatsubaraFunctions(self.sve_result, self.beta, self._zeta, self.size)

    def __getitem__(self, index: slice) -> Self:
        """The basis of the first functions: `basis[:n]`."""
        kept = range(self.size)[index] if isinstance(index, slice) else range(0)
        if not kept or kept.start != 0 or kept.step != 1:
            raise IndexError(
                f"A basis can only be cut short, as in basis[:5]; got {index!r}. "
                "To pick out functions, index basis.u, basis.v or basis.uhat."
            )
        return self._replace(size=len(kept))

    def rescale(self, new_beta: Scalar) -> Self:
        """The basis at another β, which may be traced. Λ is kept, so ω_max = Λ/β."""
        return self._replace(beta=positive_scalar(new_beta, "beta"))

    def default_tau_sampling_points(
        self, npoints: int | None = None, use_positive_taus: bool = True
    ) -> jax.Array:
        """The roots of U_npoints, ascending, in (0, β) or else in (-β/2, β/2]."""
        count = self._point_count(npoints)
        t = np.array(points.time_points(self._expansion, count))
        mirrored = t[: count // 2][::-1]
        parts = [t, 1 - mirrored] if use_positive_taus else [-mirrored, t]
        return _scaled(np.concatenate(parts), self.beta)

    def default_matsubara_sampling_points(
        self, npoints: int | None = None, positive_only: bool = False
    ) -> points.Integers:
        """Reduced frequencies, ascending: npoints, or one more to be symmetric.

        `positive_only` leaves out the negative ones. They are 64-bit host integers,
        which JAX would wrap in single precision.
        """
        count = self._point_count(npoints)
        n = np.array(points.frequency_points(self._expansion, count, self._zeta))
        return n if positive_only else np.concatenate([-n[n > 0][::-1], n])

    def default_omega_sampling_points(self, npoints: int | None = None) -> jax.Array:
        """The roots of V_npoints, ascending."""
        w = points.energy_points(self._expansion, self._point_count(npoints))
        return _scaled(np.array(w), 1 / self.beta)

    def __repr__(self) -> str:
        return (
            f"FiniteTempBasis({self.statistics!r}, beta={self.beta}, "
            f"lambda_={self.lambda_:g}, size={self.size})"
        )

    @property
    def _expansion(self) -> Expansion:
        return self.sve_result._expansion

    @property
    def _zeta(self) -> int:
        return int(self.statistics == "F")

    def _point_count(self, npoints: int | None) -> int:
        count = self.size if npoints is None else whole_number(npoints, "npoints")
        most = self._expansion.size(MIN_EPS)
        if count > most:
            raise ValueError(
                f"At Λ = {self.lambda_:g} there are at most {most} default points, not "
                f"{count}. Ask for fewer, or give the sampling points of your own."
            )
        return count


def finite_temp_bases(
    beta: float,
    wmax: float,
    eps: float | None = None,
    sve_result: SVEResult | None = None,
) -> tuple[FiniteTempBasis, FiniteTempBasis]:
    """The fermionic and the bosonic basis, which share one expansion."""
    fermionic = FiniteTempBasis("F", beta, wmax, eps, sve_result=sve_result)
    return fermionic, fermionic._replace(statistics="B")


def _require_same_lambda(name: str, kernel: LogisticKernel, lambda_: float) -> None:
    if not math.isclose(kernel.lambda_, lambda_, rel_tol=1e-14):
        raise ValueError(
            f"{name} was made for Λ = {kernel.lambda_!r}, but beta * wmax is "
            f"{lambda_!r}. Leave {name} out, or choose wmax = Λ / beta."
        )


def _scaled(values: Any, factor: Scalar) -> jax.Array:
    if is_traced(factor):
        return jnp.asarray(values * factor)
    return jnp.asarray(freeze(values * float(factor)))
