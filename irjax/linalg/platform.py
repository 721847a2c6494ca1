"""One piece of code for a CPU, and another for a GPU or TPU.

A program is traced before its platform is known, and may be lowered for any. So it holds
both pieces, and the lowering keeps one.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, TypeVar

import jax
from jax import lax

from irjax._memory import accelerator_memory

T = TypeVar("T")

_MEMORY_IF_UNKNOWN = 16e9


class _Target(NamedTuple):
    is_cpu: bool
    memory: float | None = None


# Unlike a global, this is part of the key under which JAX keeps a trace.
_known: Any = jax.make_user_context(None)


def by_platform(*arguments: Any, cpu: Callable[..., T], accelerator: Callable[..., T]) -> T:
    if _known.value is not None:
        return (cpu if _known.value.is_cpu else accelerator)(*arguments)
    return lax.platform_dependent(
        *arguments,
        cpu=_for(_Target(True), cpu),
        default=_for(_Target(False), accelerator),
    )


def for_cpu(f: Callable[..., T]) -> Callable[..., T]:
    """For an f that is about to run on a CPU: it is spared tracing the other pieces."""
    return f if _known.value is not None else _for(_Target(True), f)


def as_if_accelerator(memory: float = _MEMORY_IF_UNKNOWN) -> AbstractContextManager[None]:
    """Run the accelerator's pieces on any device, so that tests can check them."""
    return _known(_Target(False, memory))


def is_imitating_accelerator() -> bool:
    return _known.value is not None and _known.value.memory is not None


def memory_of_accelerator() -> float:
    """In bytes."""
    imitated = _known.value and _known.value.memory
    return imitated or accelerator_memory() or _MEMORY_IF_UNKNOWN


def lacks_double_precision() -> bool:
    """Whether JAX's default device does. This chooses a setting, never a piece of code."""
    return jax.default_backend() == "tpu"


def _for(target: _Target, f: Callable[..., T]) -> Callable[..., T]:
    def call(*arguments: Any, **keywords: Any) -> T:
        with _known(target):
            return f(*arguments, **keywords)

    return call
