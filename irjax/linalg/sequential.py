"""Whole searches that a CPU should not batch."""

from collections.abc import Callable
from typing import Any, TypeVar

from jax.custom_batching import sequential_vmap

from irjax.linalg import host
from irjax.linalg.platform import by_platform

T = TypeVar("T")


def unbatched(f: Callable[..., T], *arguments: Any) -> T:
    """f of arguments that lose their derivatives. It must close over nothing traced.

    Under vmap a CPU takes the members in turn: each stops when it is done, its work stays
    in the cache, and LAPACK gets no batch, which could deadlock.
    """
    if host.is_active():
        return f(*arguments)
    return by_platform(*host.stop_gradient(arguments), cpu=sequential_vmap(f), accelerator=f)
