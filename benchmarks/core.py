"""The transforms, beside sparse-ir 2.1.6 in the same run.

pip install ".[bench]" && python benchmarks/core.py
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import sparse_ir
from timing import print_table, race, repeat, seconds

import irjax

BETA, WMAX, EPS = 1e3, 1e2, 1e-15


def samplings(library: Any, wmax: float = WMAX) -> tuple[Any, Any]:
    basis = library.FiniteTempBasis("F", BETA, wmax, EPS)
    return library.TauSampling(basis), library.MatsubaraSampling(basis)


def calls(tau: Any, wn: Any, fused: Any) -> dict[str, tuple[Any, int]]:
    """Each call, and the length of its input."""
    size, frequencies = tau.basis.size, len(wn.sampling_points)
    return {
        "iν → τ, fused": (fused, frequencies),
        "iν `fit`": (wn.fit, frequencies),
        "iν `evaluate`": (wn.evaluate, size),
        "τ `fit`": (tau.fit, size),
        "τ `evaluate`": (tau.evaluate, size),
    }


def random_data(shape: tuple[int, ...], kind: str) -> np.ndarray:
    rng = np.random.default_rng(0)
    real = rng.normal(size=shape)
    return real + 1j * rng.normal(size=shape) if kind == "complex" else real


def throughput(ours: dict[str, Any], peer: dict[str, Any]) -> None:
    cases = [(n, kind) for n in (4096, 65536) for kind in ("complex", "real")]
    rows = []
    for name, (call, length) in ours.items():
        row = [name]
        for columns, kind in cases:
            data = random_data((length, columns), kind)
            slow, fast = race([partial(peer[name][0], data), partial(call, jnp.array(data))])
            row.append(f"{slow / fast:.2f}× ({slow * 1e3:.1f} / {fast * 1e3:.1f})")
        rows.append(row)
    header = ["Call", *(f"{columns} {kind}" for columns, kind in cases)]
    print_table("Faster by (sparse-ir ms / irjax ms)", header, rows)


def latency(ours: dict[str, Any], peer: dict[str, Any]) -> None:
    rows = []
    for name, (call, length) in ours.items():
        jax.clear_caches()
        batch = jnp.array(random_data((length, 4096), "complex"))
        first = seconds(partial(call, batch))
        data = random_data((length,), "complex")
        times = race([partial(peer[name][0], data), partial(call, jnp.array(data))], 5)
        rows.append([name, f"{first * 1e3:.0f}", *(f"{t * 1e6:.0f}" for t in times)])
    header = ["Call", "First call (ms)", "sparse-ir (µs)", "irjax (µs)"]
    print_table("Compilation, and one complex vector", header, rows)


def placement(tau: Any, wn: Any, peer_fused: Any) -> None:
    """What it costs to start from the host, and to stay inside a compiled loop."""
    fused, steps = irjax.Transform(wn, tau), 500
    data = random_data((len(wn.wn), 4096), "complex")
    slow, fast = race([partial(peer_fused, data), partial(fused, data)])

    @jax.jit
    def loop(tau: Any, x: jax.Array) -> jax.Array:
        return jax.lax.fori_loop(0, steps, lambda _, x: tau.fit(tau.evaluate(x)), x)

    (looped,) = race([partial(loop, tau, jnp.ones(tau.basis.size, complex))])
    rows = [
        ["Fused iν → τ from a NumPy array", f"{slow / fast:.1f}× ({fast * 1e3:.1f} ms)"],
        ["One complex vector inside jit", f"{looped / (2 * steps) * 1e6:.0f} µs"],
    ]
    print_table("Where the data is", ["Case", "irjax"], rows)


def share_of_peak(tau: Any, wn: Any) -> None:
    n, columns, size = 2048, 4096, tau.basis.size
    square = jnp.array(random_data((n, n), "real"))
    g_iw = jnp.array(random_data((len(wn.wn), columns), "complex"))
    g_l = jnp.array(random_data((size, columns), "real"))
    work = {
        f"{n}² matmul (the peak)": (partial(jnp.matmul, square, square), 2 * n**3),
        # Two blocks of half the size, on the real and on the imaginary part.
        "iν → τ, fused, 4096 complex": (
            partial(irjax.Transform(wn, tau), g_iw),
            2 * size * len(wn.wn) * columns,
        ),
        "τ `evaluate`, 4096 real": (partial(tau.evaluate, g_l), 2 * size**2 * columns),
    }
    times = race([call for call, _ in work.values()])
    # The peak is the best that this machine does, not its median.
    times[0] = min(repeat(partial(jnp.matmul, square, square), 5.0))
    rates = [flops / t / 1e9 for (_, flops), t in zip(work.values(), times, strict=True)]
    rows = [
        [name, f"{rate:.0f}", f"{rate / rates[0]:.0%}"]
        for name, rate in zip(work, rates, strict=True)
    ]
    print_table("Arithmetic carried out", ["Work", "GFLOP/s", "Share of peak"], rows)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}")
    peer_tau, peer_wn = samplings(sparse_ir)
    tau, wn = samplings(irjax)
    ours = calls(tau, wn, irjax.Transform(wn, tau))
    peer = calls(peer_tau, peer_wn, lambda g: peer_tau.evaluate(peer_wn.fit(g)))
    throughput(ours, peer)
    latency(ours, peer)
    placement(tau, wn, peer["iν → τ, fused"][0])
    share_of_peak(tau, wn)


if __name__ == "__main__":
    main()
