"""Code that is written once, and runs in JAX or, within `run`, in NumPy on the host.

A solver has many small steps around its one heavy map. XLA takes seconds to compile them,
and NumPy milliseconds to do them. Such code says `xp` for `jnp`, and takes its loops from
here. Outside `run` it is ordinary JAX.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar, copy_context
from functools import cache, partial, wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from threadpoolctl import ThreadpoolController

from irjax._arrays import einsum, freeze, is_traced, matmul, real_dtype
from irjax.linalg.platform import for_cpu, is_imitating_accelerator

P = ParamSpec("P")
T = TypeVar("T")

# With more numbers than this in its state, NumPy's passes over memory slow a solver down.
LIGHT = 2**17
_MOST_THREADS = 4  # each has its workspace

_active = ContextVar("on_host", default=False)


class _Namespace:
    def __getattr__(self, name: str) -> Any:
        if _active.get():
            return getattr(np, name)
        return {"matmul": matmul, "einsum": einsum}.get(name) or getattr(jnp, name)


xp: Any = _Namespace()


def is_active() -> bool:
    return _active.get()


def is_concrete(*trees: Any) -> bool:
    """Whether work on these happens now. Under jit, not even that on constants does."""
    return not is_traced(trees, jax.device_put(np.False_))


def run(
    f: Callable[..., T], *arguments: Any, light: bool = True, unrounded: bool = False
) -> T:
    """f on the host, if the work is light and the arguments are there already.

    An `unrounded` result from the host stays in NumPy, for a further step there.
    """
    if is_active() or not (light and is_concrete(arguments) and are_on_host(arguments)):
        return f(*arguments)
    with _switched(True), np.errstate(all="ignore"):
        result = f(*_in_numpy(arguments))
    return result if unrounded else freeze(result)


def staged(f: Callable[P, T], **options: Any) -> Callable[P, T]:
    """`jax.jit`, but plain NumPy on the host."""
    jitted = jax.jit(f, **options)

    @wraps(f)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        return (f if is_active() else jitted)(*arguments, **keywords)

    return call


def compiled(f: Callable[P, T], **options: Any) -> Callable[P, T]:
    """`jax.jit`, also on the host: for the heavy maps."""
    jitted = jax.jit(f, **options)

    @wraps(f)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        return (in_jax(for_cpu(jitted)) if is_active() else jitted)(*arguments, **keywords)

    return call


def in_jax(f: Callable[P, T]) -> Callable[P, T]:
    """For a function that uses JAX, and may be called from the host."""

    @wraps(f)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        if not is_active():
            return f(*arguments, **keywords)
        with as_usual():
            return _in_numpy(f(*arguments, **keywords))

    return call


def light(f: Callable[..., T]) -> Callable[..., T]:
    """For a function that is never worth compiling on its own."""
    jitted = staged(f)
    return wraps(f)(lambda *arguments: run(jitted, *arguments))


def as_local(tree: T) -> T:
    """Arrays from elsewhere, as the running code needs them."""
    return _in_numpy(tree) if is_active() else tree


@contextmanager
def as_usual() -> Iterator[None]:
    """Leave the host for a while, as a user's code needs."""
    with _switched(False), np.errstate(all="warn", under="ignore"):
        yield


def in_numpy() -> AbstractContextManager[None]:
    """For work on NumPy's arrays, in their own precision, also while JAX is tracing."""
    return _switched(True)


def one_blas_thread() -> AbstractContextManager[Any]:
    """After each call, the threads of NumPy's BLAS spin on the cores that XLA needs."""
    return _blas_of_numpy().limit(limits=1)


def while_loop(unfinished: Callable[[T], Any], advance: Callable[[T], T], state: T) -> T:
    if not is_active():
        return lax.while_loop(unfinished, advance, state)
    while unfinished(state):
        state = advance(state)
    return state


def fori_loop(count: Any, advance: Callable[[Any, T], T], state: T) -> T:
    if not is_active():
        return lax.fori_loop(0, count, advance, state)
    for index in range(count):
        state = advance(index, state)
    return state


def cond(choice: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    if not is_active():
        return lax.cond(choice, if_true, if_false)
    return if_true() if choice else if_false()


def select(choice: Any, if_true: T, if_false: T) -> T:
    """One of two trees. The host copies neither."""
    if not is_active():
        return jax.tree.map(partial(jnp.where, choice), if_true, if_false)
    return if_true if choice else if_false


def vmap(f: Callable[..., Any], *stacks: Any) -> Any:
    """f of each row."""
    if not is_active():
        return jax.vmap(f)(*stacks)
    values = [f(*rows) for rows in zip(*stacks, strict=True)]
    return jax.tree.map(lambda *x: np.stack(x), *values)


def in_turn(f: Callable[..., Any], *stacks: Any) -> Any:
    """The same, one row after another."""
    return vmap(f, *stacks) if is_active() else lax.map(lambda rows: f(*rows), stacks)


def in_threads(f: Callable[[Any], T], tasks: Iterable[Any]) -> list[T]:
    """f of each. On the host a core for each task beats several for each product."""
    if not is_active():
        return list(map(f, tasks))
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    )
    pool = ThreadPoolExecutor(min(cores or 1, _MOST_THREADS))
    try:
        with one_blas_thread():
            return [
                x.result() for x in [pool.submit(copy_context().run, f, y) for y in tasks]
            ]
    finally:
        pool.shutdown(cancel_futures=True)


def blank(f: Callable[..., Any], *arguments: Any) -> Any:
    """What stands for f's value before a loop's first trip. The host needs nothing."""
    if is_active():
        return None
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(f, *arguments))


def put(x: Any, index: Any, value: Any) -> Any:
    """x with x[index] = value. The old x must not be used again."""
    if not is_active():
        if isinstance(index, tuple):
            return x.at[index].set(value)
        return lax.dynamic_update_index_in_dim(x, jnp.asarray(value, x.dtype), index, 0)
    x[index] = value
    return x


def columns(x: Any, indices: Any) -> Any:
    """x[..., indices], for indices that are known to be in range."""
    if is_active():
        return np.take(x, indices, axis=-1)
    return x.at[..., indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def stop_gradient(tree: T) -> T:
    return tree if is_active() else lax.stop_gradient(tree)


def values_of(tree: T) -> T:
    """Concrete under grad. Unlike `stop_gradient` under jit, it traces nothing new."""
    return jax.tree.map(lambda x: stop_gradient(x) if is_traced(x) else x, tree)


def barrier(tree: T) -> T:
    """Keep XLA from working on captured arrays while it compiles, which is slow."""
    # One barrier for all would give each leaf a derivative, if any has one.
    return tree if is_active() else jax.tree.map(lax.optimization_barrier, tree)


def widened(x: Any) -> Any:
    """In double precision on the host, whatever the working precision."""
    return x * np.float64(1) if is_active() else x


def complex_of(real: Any, imaginary: Any) -> Any:
    if not is_active():
        return lax.complex(real, imaginary)
    z = np.empty(np.broadcast(real, imaginary).shape, np.result_type(real, 1j))
    z.real, z.imag = real, imaginary
    return z


@contextmanager
def _switched(on_host: bool) -> Iterator[None]:
    token = _active.set(on_host)
    try:
        yield
    finally:
        _active.reset(token)


@cache
def _blas_of_numpy() -> Any:
    """Not that of SciPy, which XLA's own factorisations use."""
    pools = ThreadpoolController()
    paths = [pool["filepath"] for pool in pools.select(user_api="blas").info()]
    return pools.select(filepath=[path for path in paths if "numpy" in path])


def are_on_host(tree: Any) -> bool:
    arrays: Any = (x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array))
    on_cpu = all([d.platform for d in x.sharding.device_set] == ["cpu"] for x in arrays)
    return on_cpu and not is_imitating_accelerator()


def _in_numpy(tree: T) -> T:
    """On a CPU these are views. Python's floats would raise where NumPy's give NaN."""
    return jax.tree.map(
        lambda x: np.asarray(x, real_dtype() if type(x) is float else None), tree
    )
