"""FFTs that cannot deadlock on a CPU.

From JAX 0.11 on, a large FFT waits for helpers from the thread pool that it runs in. If
every thread holds such an FFT, as two cores soon do, none ever ends. Small ones ask for no
helpers, so there the work is done in pieces. It takes a primitive to keep them small
under `vmap`.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.lax import FftType

from irjax.linalg import host

_MOST_ELEMENTS = 32767  # that XLA transforms on one thread

Lengths = tuple[int, ...]


def fft(x: jax.Array, kind: FftType, lengths: Lengths) -> jax.Array:
    """As `lax.fft`, over the last axes."""
    if host.is_active():
        transform = getattr(np.fft, f"{kind.name.lower()}n")
        return transform(x, lengths, range(-len(lengths), 0))
    if jax.__version_info__ < (0, 11):
        return lax.fft(x, kind, lengths)
    return fft_in_pieces(x, kind, lengths)


def fft_in_pieces(x: jax.Array, kind: FftType, lengths: Lengths) -> jax.Array:
    """Only its lowering for a CPU is in pieces."""
    return _primitive.bind(x, kind=kind, lengths=tuple(lengths))


def _whole(x: jax.Array, *, kind: FftType, lengths: Lengths) -> jax.Array:
    return lax.fft(x, kind, lengths)


def _in_pieces(x: jax.Array, *, kind: FftType, lengths: Lengths) -> jax.Array:
    whole = partial(_whole, kind=kind, lengths=lengths)
    batch, points = x.shape[: -len(lengths)], math.prod(lengths)
    if math.prod(batch) * points <= _MOST_ELEMENTS:
        return whole(x)
    if points <= _MOST_ELEMENTS or len(lengths) == 1:
        rows = x.reshape(-1, *x.shape[len(batch) :])
        y = lax.map(whole, rows, batch_size=max(1, _MOST_ELEMENTS // points))
        return y.reshape(*batch, *y.shape[1:])

    def along_first(y: jax.Array, kind: FftType) -> jax.Array:
        y = _in_pieces(jnp.moveaxis(y, len(batch), -1), kind=kind, lengths=lengths[:1])
        return jnp.moveaxis(y, -1, len(batch))

    along_others = partial(_in_pieces, kind=kind, lengths=lengths[1:])
    if kind in (FftType.IFFT, FftType.IRFFT):
        return along_others(along_first(x, FftType.IFFT))
    return along_first(along_others(x), FftType.FFT)


def _result_type(x: Any, *, kind: FftType, lengths: Lengths) -> Any:
    whole = partial(_whole, kind=kind, lengths=lengths)
    result = jax.eval_shape(whole, jax.ShapeDtypeStruct(x.shape, x.dtype))
    return x.update(shape=result.shape, dtype=result.dtype, weak_type=False)


def _transposed(y: jax.Array, _: Any, *, kind: FftType, lengths: Lengths) -> list[jax.Array]:
    if kind in (FftType.FFT, FftType.IFFT):  # their matrices are symmetric
        return [fft_in_pieces(y, kind, lengths)]
    # Each column of the half spectrum stands for two, but for the two real ones.
    copies = np.where(2 * np.arange(lengths[-1] // 2 + 1) % lengths[-1], 2, 1)
    weights = (copies / math.prod(lengths)).astype(jnp.finfo(y.dtype).dtype)
    if kind == FftType.RFFT:
        return [fft_in_pieces(y.conj() * (1 / weights), FftType.IRFFT, lengths)]
    return [fft_in_pieces(y, FftType.RFFT, lengths).conj() * weights]


def _batched(arguments: Any, axes: Any, **parameters: Any) -> tuple[jax.Array, int]:
    return fft_in_pieces(jnp.moveaxis(arguments[0], axes[0], 0), **parameters), 0


_primitive = Primitive("irjax_fft")
_primitive.def_impl(jax.jit(fft_in_pieces, static_argnames=("kind", "lengths")))
_primitive.def_abstract_eval(_result_type)
ad.deflinear2(_primitive, _transposed)
batching.primitive_batchers[_primitive] = _batched
mlir.register_lowering(_primitive, mlir.lower_fun(_whole, multiple_results=False))
mlir.register_lowering(_primitive, mlir.lower_fun(_in_pieces, multiple_results=False), "cpu")
