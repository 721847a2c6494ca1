"""Say so when JAX compiles, and not when it finds a program in the cache."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from jax import monitoring

from irjax._cache import COMPILATION, folder
from irjax.cli.output import progress

_HIT = "/jax/compilation_cache/cache_hits"
# JAX reports a hit, but no miss. A request that takes this many seconds has missed.
_PATIENCE = 1.0


@contextmanager
def announcing_compilation() -> Iterator[None]:
    once, waiting = threading.Lock(), list[threading.Timer]()

    def announce() -> None:
        if once.acquire(blocking=False):
            progress(
                "compiling" + ("; later runs of this size will not" if folder() else "")
            )

    def began(event: str, *_: Any, **__: Any) -> None:
        if event == COMPILATION and not once.locked():
            waiting.append(threading.Timer(_PATIENCE if folder() else 0, announce))
            waiting[-1].start()

    def found(event: str, **_: Any) -> None:
        while event == _HIT and waiting:
            waiting.pop().cancel()

    def ended(event: str, *_: Any, **__: Any) -> None:
        if event == COMPILATION and waiting:
            found(_HIT)
            announce()

    monitoring.register_scalar_listener(began)
    monitoring.register_event_listener(found)
    monitoring.register_event_duration_secs_listener(ended)
    try:
        yield
    finally:
        found(_HIT)
        monitoring.unregister_scalar_listener(began)
        monitoring.unregister_event_listener(found)
        monitoring.unregister_event_duration_listener(ended)
