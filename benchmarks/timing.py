"""Timing that treats irjax and its peer alike."""

import statistics
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import jax

# In seconds. The last contestant's threads spin for a while, taking cores from the next.
_WARM_UP, _TURN = 0.2, 0.2


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def repeat(work: Callable[[], object], duration: float) -> list[float]:
    end = time.perf_counter() + duration
    times = [seconds(work)]
    while time.perf_counter() < end:
        times.append(seconds(work))
    return times


def race(contestants: Sequence[Callable[[], object]], rounds: int = 7) -> list[float]:
    """The median time of each. They take turns, so a noisy machine slows all alike."""
    times: list[list[float]] = [[] for _ in contestants]
    for _ in range(rounds):
        for work, record in zip(contestants, times, strict=True):
            repeat(work, _WARM_UP)
            record.extend(repeat(work, _TURN))
    return [statistics.median(record) for record in times]


def peak_gigabytes() -> float:
    """Resident, on Linux. That of getrusage would include the parent's."""
    return (
        int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    )


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(row) + " |", flush=True)
