"""`two_particle`: the functions of two, three and four times of one orbital."""

from functools import partial
from typing import Annotated, Any

import jax
import numpy as np

from irjax._arrays import nan_unless, xp
from irjax._checks import matsubara_indices, require_type
from irjax._memory import require_host_memory
from irjax._pytree import pytree, static
from irjax.embedding.impurity import Impurity
from irjax.embedding.response import limits
from irjax.embedding.response.eigenstates import most_populated
from irjax.embedding.response.four_point import Product, Tensors, tensors_of, transformed
from irjax.embedding.response.pairs import C_DAGGER, C
from irjax.linalg import host
from irjax.sampling.basis_set import FiniteTempBasisSet, require_bases

UP, DOWN = 0, 1
_PARTICLE_HOLE = C, C_DAGGER, C, C_DAGGER
_EQUAL, _OPPOSITE = (UP, UP, UP, UP), (UP, UP, DOWN, DOWN)
CHANNELS = {
    "spin": Product(_PARTICLE_HOLE, ((1, _EQUAL), (-1, _OPPOSITE))),
    "charge": Product(_PARTICLE_HOLE, ((1, _EQUAL), (1, _OPPOSITE))),
    "pairing": Product((C, C, C_DAGGER, C_DAGGER), ((1, (UP, DOWN, DOWN, UP)),)),
}
_BYTES_OF_A_POINT = 4000
_ROUNDING, _MOST_ERROR = 1e-14, 1e-3  # of the tensors; and of a vertex, as a share of U
Integers = Annotated[Any, "*n"]


@pytree
class TwoParticle:
    """The correlation functions of an impurity's orbital, at any Matsubara frequencies.

    Those are integers times π/β: ν and ν′ are the odd n and p, and ω is the even m. They
    broadcast, and may not be traced. The channel is "spin" (↑↑ - ↑↓), "charge" (↑↑ + ↑↓) or
    "pairing", and every function is that of one spin.

        χ4_σσ′ = ∫∫∫ e^{iντ₁ - i(ν+ω)τ₂ + i(ν′+ω)τ₃} ⟨T c_σ(τ₁) c†_σ(τ₂) c_σ′(τ₃) c†_σ′(0)⟩
                 - β δ_ω0 G(ν) G(ν′)
        χ4_pairing = ∫∫∫ e^{iντ₁ + i(ω-ν)τ₂ - i(ω-ν′)τ₃} ⟨T c↑(τ₁) c↓(τ₂) c†↓(τ₃) c†↑(0)⟩

    Attributes:
        beta: The inverse temperature.
        impurity: What was diagonalised.
    """

    _shown = "impurity", "beta"

    beta: jax.Array
    impurity: Impurity
    _tensors: Tensors
    _lambda: float = static()

    def green(self, n: Integers) -> Annotated[jax.Array, "*n"]:
        """Ĝ(iν)."""
        return self._evaluated(green, "spin", n=n)

    def chi2(self, channel: str, m: Integers) -> Annotated[jax.Array, "*n"]:
        """The susceptibility χ2(ω) = T Σ_ν χ3. It is real, except for pairing."""
        return self._evaluated(chi2, channel, m=m)

    def chi3(self, channel: str, n: Integers, m: Integers) -> Annotated[jax.Array, "*n"]:
        """χ3(ν, ω) = T Σ_ν′ χ4."""
        return self._evaluated(chi3, channel, n=n, m=m)

    def chi4(
        self, channel: str, n: Integers, p: Integers, m: Integers
    ) -> Annotated[jax.Array, "*n"]:
        """χ4(ν, ν′, ω)."""
        return self._evaluated(chi4, channel, n=n, p=p, m=m)

    def vertex(
        self, channel: str, n: Integers, p: Integers, m: Integers
    ) -> Annotated[jax.Array, "*n"]:
        """The full vertex F, with χ4 = β X(ν) δ_νν′ - X(ν) F X(ν′).

        X is -G(ν) G(ν + ω), or for pairing G(ν) G(ω - ν). To first order F is -U for the
        spin, and else U. It is refused at frequencies so high that rounding would spoil it.
        """
        return self._evaluated(_checked_vertex, channel, n=n, p=p, m=m)

    def _evaluated(self, f: Any, channel: str, **indices: Any) -> jax.Array:
        require_channel(channel)
        if np.ndim(self.beta):
            raise ValueError("This is a batch of results. Use jax.vmap.")
        given = [matsubara_indices(x, name, int(name != "m")) for name, x in indices.items()]
        shape = np.broadcast_shapes(*(x.shape for x in given))
        points = float(np.prod(shape, dtype=float))
        size, remedy = f"{points:,.0f} frequencies", "Ask for a part of them at a time."
        require_host_memory(_BYTES_OF_A_POINT * points, size, "for their values", remedy)
        flat = [np.broadcast_to(x, shape).ravel() for x in given]
        if not points:
            return host.run(lambda: xp.zeros(shape, complex))
        return host.run(lambda two: f(two, channel, *flat).reshape(shape), self)


def two_particle(impurity: Impurity, bases: FiniteTempBasisSet) -> TwoParticle:
    """Diagonalise an impurity, and compress its four-point function in the IR.

    It has one interacting orbital, and at most six bath levels. The result has first
    derivatives in h, U and β, also where levels are degenerate.

    Args:
        bases: They give β. Under jit or vmap they also set the window, as those of
            `impurity.choose_bases` do; if that is too narrow, the result is NaN.
    """
    require_type(impurity, Impurity, "impurity must be an embedding.Impurity(h, v)")
    require_bases(bases, impurity.h)
    return of_impurity(impurity, bases.beta, bases.lambda_)


def of_impurity(impurity: Impurity, beta: Any, lambda_: float) -> TwoParticle:
    limits.require_double_precision()
    if len(impurity.v) > 1:
        raise ValueError(
            "The four-point function is for one interacting orbital, not "
            f"{len(impurity.v)}. embedding.susceptibility takes several."
        )
    limits.require_diagonalisable(impurity, beta)
    needed = host.run(_needed_window, *host.values_of((impurity, beta)))
    lambda_ = limits.window_for(needed, lambda_)
    return host.run_with_derivatives(
        partial(_compressed, lambda_, most_populated([impurity], beta)), impurity, beta
    )


def _needed_window(impurity: Impurity, beta: Any) -> Any:
    return beta * limits.width_of([impurity])


@partial(host.staged, static_argnums=(0, 1))
def _compressed(
    lambda_: float, most: int | None, impurity: Impurity, beta: Any
) -> TwoParticle:
    fits = _needed_window(*host.stop_gradient((impurity, beta))) <= lambda_
    tensors = tensors_of(lambda_, most, beta * impurity.h, beta * impurity.v)
    tensors = jax.tree.map(partial(nan_unless, fits), tensors)
    return TwoParticle(xp.asarray(beta, float), impurity, tensors, lambda_)


def unchecked_vertex(two: TwoParticle, channel: str, n: Any, p: Any, m: Any) -> Any:
    """For a sum, in which the G give back what they took."""
    return two._evaluated(vertex, channel, n=n, p=p, m=m)


def require_channel(channel: Any) -> None:
    if not isinstance(channel, str) or channel not in CHANNELS:
        raise ValueError(f"channel must be 'spin', 'charge' or 'pairing', got {channel!r}.")


def shift_of(channel: str, m: Any) -> Any:
    """The s with which the second line has the frequency ±(n + s)."""
    return -m if channel == "pairing" else m


# These take flat arrays of integers.


def green(two: TwoParticle, _: str, n: Any) -> Any:
    distinct, index = np.unique(n, return_inverse=True)
    return -two.beta * _of_two_operators(two, [(0,), (1,)], [distinct, -distinct])[index]


def chi2(two: TwoParticle, channel: str, m: Any) -> Any:
    s = shift_of(channel, m)
    chi = _transformed(two, channel, [(1, 0), (3, 2)], [-s, s])
    chi = two.beta * (chi - _disconnected(channel, m) * occupation(two) ** 2)
    return chi if channel == "pairing" else chi.real


def chi3(two: TwoParticle, channel: str, n: Any, m: Any) -> Any:
    s = shift_of(channel, m)
    chi = two.beta * _transformed(two, channel, [(0,), (1,), (3, 2)], [n, -n - s, s])
    return two.beta * (chi - _disconnected(channel, m) * occupation(two) * green(two, "", n))


def chi4(two: TwoParticle, channel: str, n: Any, p: Any, m: Any) -> Any:
    s, legs = shift_of(channel, m), [(0,), (1,), (2,), (3,)]
    chi = two.beta**2 * _transformed(two, channel, legs, [n, -n - s, p + s, -p])
    return two.beta * (
        chi - _disconnected(channel, m) * green(two, "", n) * green(two, "", p)
    )


def bubble(two: TwoParticle, channel: str, n: Any, m: Any) -> Any:
    if channel == "pairing":
        return green(two, "", n) * green(two, "", m - n)
    return -green(two, "", n) * green(two, "", n + m)


def vertex(two: TwoParticle, channel: str, n: Any, p: Any, m: Any) -> Any:
    left, right = (bubble(two, channel, x, m) for x in (n, p))
    return (two.beta * left * (n == p) - chi4(two, channel, n, p, m)) / (left * right)


def _checked_vertex(two: TwoParticle, channel: str, n: Any, p: Any, m: Any) -> Any:
    """Each order falls as the first power of a frequency, but their sum as the second."""
    s = shift_of(channel, m)
    legs = np.pi * np.sort(np.abs([n, n + s, p, p + s]), axis=0)
    u = host.stop_gradient(two.beta * xp.abs(two.impurity.v).max())
    holds = _ROUNDING * legs[2] * legs[3] * np.sqrt(legs[1]) <= _MOST_ERROR * (1 + u)
    if host.is_active() and not holds.all():
        worst = np.argmin(holds)
        raise ValueError(
            f"At n = {n[worst]}, p = {p[worst]} and m = {m[worst]}, rounding would spoil "
            "the vertex, which is χ4 divided by four small G. Keep to lower frequencies."
        )
    return nan_unless(holds, vertex(two, channel, n, p, m))


def _transformed(two: TwoParticle, channel: str, groups: Any, n: Any) -> Any:
    return transformed(two._tensors, two._lambda, CHANNELS[channel], groups, n)


def _disconnected(channel: str, m: Any) -> Any:
    """How often the product of two averages is in the channel."""
    return 2 * (m == 0) * (channel == "charge")


def occupation(two: TwoParticle) -> Any:
    return -_of_two_operators(two, [(1, 0)], [np.zeros(1, int)])[0].real


def _of_two_operators(two: TwoParticle, groups: Any, n: Any) -> Any:
    """Of c↑ and c†↑. The other two places hold c↓c†↓ + c†↓c↓ = 1."""
    product = Product(_PARTICLE_HOLE, ((1, _OPPOSITE),))
    first, second = (
        transformed(two._tensors, two._lambda, product, [*groups[:-1], groups[-1] + x], n)
        for x in ((2, 3), (3, 2))
    )
    return first - second
