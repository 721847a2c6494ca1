"""The DLR and the algebra, beside pydlr 1.0.1 in the same run.

pip install ".[bench]" && python benchmarks/dlr.py
"""

import statistics
import subprocess
import sys
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pydlr
import scipy.linalg
from timing import print_table, race

import irjax

BETA, EPS = 100.0, 1e-15
LAMBDAS = (1e2, 1e4)

COLD_START = """
import time, jax, pydlr, irjax.dlr, irjax.sampling.transform, irjax.sampling.matsubara
jax.config.update("jax_enable_x64", True)
start = time.perf_counter()
{}
print(time.perf_counter() - start)
"""
OURS = """
dlr = irjax.DiscreteLehmannRepresentation(irjax.FiniteTempBasis("F", 1.0, {}, {}))
jax.block_until_ready((irjax.TauSampling(dlr), irjax.MatsubaraSampling(dlr)))
"""


def lu_solve(factors: Any, b: Any, **options: Any) -> Any:
    """As in older SciPy, which pydlr relies on: every axis but the first is a column."""
    return scipy.linalg.lu_solve(factors, b.reshape(len(b), -1), **options).reshape(b.shape)


def cold_start() -> None:
    def median(code: str) -> float:
        command = [sys.executable, "-c", COLD_START.format(code)]
        return statistics.median(float(subprocess.check_output(command)) for _ in range(3))

    rows = []
    for lambda_ in (*LAMBDAS, 1e5):
        peer, ours = (
            median(f"pydlr.dlr({lambda_}, {EPS})"),
            median(OURS.format(lambda_, EPS)),
        )
        rows.append([f"{lambda_:.0e}", f"{peer:.2f}", f"{ours:.2f}", f"{peer / ours:.1f}×"])
    print_table(
        "A DLR and both samplings, cold", ["Λ", "pydlr (s)", "irjax (s)", "Faster by"], rows
    )


def build(lambda_: float) -> tuple[Any, Any, Any]:
    basis = irjax.FiniteTempBasis("F", BETA, lambda_ / BETA, EPS)
    dlr = irjax.DiscreteLehmannRepresentation(basis)
    return pydlr.dlr(lambda_, EPS), irjax.TauSampling(dlr), irjax.MatsubaraSampling(dlr)


def semicircle_in_frequency(z: Any, width: float) -> Any:
    return 2 / (z + np.sqrt(z - width) * np.sqrt(z + width))


def semicircle_in_time(tau: Any, width: float) -> Any:
    angles = np.pi * np.arange(1, 200_000) / 200_000
    omega, weights = width * np.cos(angles), np.sin(angles) ** 2 / 100_000
    weights = weights / (1 + np.exp(-BETA * abs(omega)))
    return np.array(
        [
            -np.sum(weights * np.exp(-np.where(omega > 0, t, BETA - t) * abs(omega)))
            for t in tau
        ]
    )


def accuracy() -> None:
    """Each library fits the semicircle on its own points; both are judged on other times."""
    near = BETA * 2.0 ** -np.arange(1, 20.0)
    times, rows = np.unique(np.r_[0, near, BETA - near, np.linspace(0, BETA, 41)]), []
    for lambda_ in LAMBDAS:
        (peer, tau, wn), width = build(lambda_), lambda_ / BETA
        exact, dlr = semicircle_in_time(times, width), tau.basis
        theirs = (
            peer.dlr_from_tau(semicircle_in_time(peer.get_tau(BETA), width)[:, None, None]),
            peer.dlr_from_matsubara(
                semicircle_in_frequency(peer.get_matsubara_frequencies(BETA), width)[
                    :, None, None
                ],
                BETA,
            ),
        )
        ours = (
            tau.fit(semicircle_in_time(np.asarray(tau.tau), width)),
            wn.fit(semicircle_in_frequency(1j * np.asarray(wn.frequencies), width)),
        )
        for source, c_peer, c in zip(("τ", "iν"), theirs, ours, strict=True):
            values = peer.eval_dlr_tau(c_peer, times, BETA)[:, 0, 0], c @ dlr.u(times)
            errors = [f"{np.abs(g - exact).max():.1e}" for g in values]
            rows.append([f"{lambda_:.0e}", source, f"{len(c_peer)} / {dlr.size}", *errors])
    print_table(
        "Error of G(τ)", ["Λ", "Fitted in", "Poles (pydlr / irjax)", "pydlr", "irjax"], rows
    )

    basis = irjax.FiniteTempBasis("F", BETA, 1.0, EPS)
    g_l = -basis.s * basis.v.overlap(lambda w: 2 / jnp.pi * jnp.sqrt(1 - w**2))
    dlr = irjax.DiscreteLehmannRepresentation(basis)
    print(
        f"\nIR → DLR → IR changes G_l by {abs(dlr.to_IR(dlr.from_IR(g_l)) - g_l).max():.1e}"
    )


def calls(peer: Any, tau: Any, wn: Any, n: int) -> dict[str, tuple[Any, Any]]:
    """Each library works on the G of one n × n Hamiltonian, on its own points."""
    h = np.random.default_rng(0).normal(size=(n, n))
    h = (h + h.T) / n**0.5
    p_tau, p_iw = (
        peer.free_greens_function_tau(h, BETA),
        peer.free_greens_function_matsubara(h, BETA),
    )
    p_dlr = peer.dlr_from_tau(p_tau)
    g_tau, g_iw = irjax.free_green(tau, h), irjax.free_green(wn, h)
    g_dlr, on_device = tau.fit(g_tau), jnp.array(h)
    return {
        "τ → DLR": (partial(peer.dlr_from_tau, p_tau), partial(tau.fit, g_tau)),
        "DLR → τ": (partial(peer.tau_from_dlr, p_dlr), partial(tau.evaluate, g_dlr)),
        "iν → DLR": (partial(peer.dlr_from_matsubara, p_iw, BETA), partial(wn.fit, g_iw)),
        "DLR → iν": (
            partial(peer.matsubara_from_dlr, p_dlr, BETA),
            partial(wn.evaluate, g_dlr),
        ),
        "iν → τ": (
            lambda: peer.tau_from_dlr(peer.dlr_from_matsubara(p_iw, BETA)),
            partial(irjax.Transform(wn, tau), g_iw),
        ),
        "Free G(τ)": (
            partial(peer.free_greens_function_tau, h, BETA),
            partial(jax.jit(irjax.free_green), tau, on_device),
        ),
        "Dyson": (
            partial(peer.dyson_matsubara, h, p_iw, BETA),
            partial(jax.jit(irjax.dyson), wn, on_device, g_iw),
        ),
        "Convolution": (
            partial(peer.convolution, p_dlr, p_dlr, BETA),
            partial(jax.jit(irjax.convolve), tau, g_tau, g_tau),
        ),
    }


def speed() -> None:
    built, orbitals = build(LAMBDAS[-1]), (2, 16, 64)
    columns = [calls(*built, n) for n in orbitals]
    rows = []
    for name in columns[0]:
        times = [race(column[name], rounds=3) for column in columns]
        rows.append(
            [name, *(f"{a / b:.2f}× ({a * 1e3:.2f} / {b * 1e3:.2f})" for a, b in times)]
        )
    header = ["Call", *(f"{n} × {n}" for n in orbitals)]
    print_table(f"Faster by (pydlr ms / irjax ms), at Λ = {LAMBDAS[-1]:.0e}", header, rows)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    pydlr.pydlr.lu_solve = lu_solve
    cold_start()
    accuracy()
    speed()


if __name__ == "__main__":
    main()
