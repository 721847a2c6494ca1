"""Accuracy and speed of the continuation, beside SciPy's AAA, MiniPole and adapol.

pip install ".[bench]" && python benchmarks/spectra.py [--seeds 6] [--speed]
"""

import argparse
import contextlib
import io
import statistics
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import adapol
import jax
import numpy as np
from mini_pole import MiniPole
from scipy.interpolate import AAA
from spectra_cases import NOISES, WMAX, Case, Z, cases
from timing import print_table, seconds

import irjax
from irjax import continuation

K_POINTS = 1000


@cache
def sampling(kind: str, beta: float) -> irjax.MatsubaraSampling:
    basis = irjax.FiniteTempBasis(kind, beta, WMAX, 1e-12)
    return irjax.MatsubaraSampling(basis, positive_only=True)


def sparse_data(case: Case) -> tuple[Any, Any, Any]:
    wn = sampling(case.statistics, case.beta)
    nu = np.array(wn.frequencies)
    return wn, nu, case.data(nu)


def ours(method: Callable[..., Any], case: Case, **options: Any) -> Any:
    wn, _, g = sparse_data(case)
    if method is continuation.spm and g.ndim > 1:
        return None
    if method is continuation.poles and not options and case.name != "poles":
        return None
    return method(wn, g, errors=case.noise, **options)(Z)


def by_aaa(case: Case) -> Any:
    """Element by element, to a tolerance a little above the noise."""
    _, nu, g = sparse_data(case)
    fits = (
        AAA(1j * nu, y, rtol=5 * case.noise / np.abs(y).max())
        for y in g.reshape(len(g), -1).T
    )
    return np.transpose([fit(Z) for fit in fits]).reshape(-1, *g.shape[1:])


def mini_pole_fit(case: Case) -> Any:
    """At a tenth of this tolerance it is more accurate, but takes 20 times as long."""
    nu = np.pi / case.beta * (2 * np.arange(500) + (case.statistics == "F"))
    return MiniPole(case.data(nu), nu, err=100 * case.noise)


def by_mini_pole(case: Case) -> Any:
    fit = mini_pole_fit(case)
    g = np.tensordot(1 / (Z[:, None] - fit.pole_location), fit.pole_weight, 1)
    return g if case.name == "matrix" else g[:, 0, 0]


def by_adapol(case: Case) -> Any:
    _, nu, g = sparse_data(case)
    mirrored = (g.conj().mT if g.ndim > 1 else g.conj())[nu > 0][::-1]
    z, g = 1j * np.append(-nu[nu > 0][::-1], nu), np.concatenate([mirrored, g])
    poles, residues, _ = adapol.approx_freq_aaa(g, z, aaa_tol=5 * case.noise)
    return np.tensordot(1 / (Z[:, None] - poles), residues, 1)


METHODS = {
    "`maxent`": partial(ours, continuation.maxent),
    "`poles`": partial(ours, continuation.poles),
    "`poles`, complex": partial(ours, continuation.poles, complex_poles=True),
    "`spm`": partial(ours, continuation.spm),
    "AAA": by_aaa,
    "MiniPole": by_mini_pole,
    "adapol": by_adapol,
}


def score(method: Callable[[Case], Any], case: Case) -> float:
    """NaN if the method does not apply, or gives up."""
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            g = method(case)
    except Exception:
        if isinstance(method, partial):
            raise
        return np.nan
    return np.nan if g is None else case.score(g)


def accuracy(seeds: range, names: list[str]) -> None:
    every, rows = [case for seed in seeds for case in cases(seed)], []
    kinds = list(dict.fromkeys(case.name for case in every))
    for name in names:
        scores = np.reshape(
            [score(METHODS[name], x) for x in every], (-1, len(kinds), len(NOISES))
        )
        cells = (" / ".join(f"{x:.2g}" for x in row) for row in np.nanmax(scores, axis=0))
        rows.append([name, *cells])
        print(" | ".join(rows[-1]))
        print(
            f"{name}: no answer in {np.isnan(scores).sum()} of {scores.size} cases",
            flush=True,
        )
    print_table("The worst score, at each noise", ["Method", *kinds], rows)


def speed() -> None:
    rows = []
    for name, noise in (
        ("three peaks", 1e-3),
        ("three peaks", 1e-6),
        ("three peaks", 1e-12),
        ("poles", 1e-6),
    ):
        case = next(x for x in cases(0) if (x.name, x.noise) == (name, noise))
        wn, nu, g = sparse_data(case)
        method = (
            partial(continuation.poles, count=5) if name == "poles" else continuation.maxent
        )
        fit = partial(method, wn, errors=noise)
        shifts = np.linspace(-0.3, 0.3, K_POINTS)
        band = np.array(
            [
                case._replace(g=lambda z, x=x, g=case.g: g(z - x), key=(i, 0, 0)).data(nu)
                for i, x in enumerate(shifts)
            ]
        )
        one, many = jax.jit(fit), jax.jit(jax.vmap(fit)).lower(band).compile()
        first = seconds(partial(one, g))
        peer, eager, compiled = (
            statistics.median(seconds(work) for _ in range(3))
            for work in (partial(mini_pole_fit, case), partial(fit, g), partial(one, g))
        )
        found: list[Any] = []
        batch = seconds(lambda out=found, f=many, x=band: out.append(f(x)) or out)
        rows.append(
            [
                f"{name}, {noise:g}",
                *(f"{1e3 * t:.0f} ms" for t in (peer, eager)),
                f"{1e3 * compiled:.1f} ms, {peer / compiled:.0f}× faster",
                f"{first:.1f} s",
                f"{batch:.1f} s, {batch / peer:.1f} calls",
                f"{found[0].converged.sum()}",
            ]
        )
    header = [
        "Case",
        "MiniPole",
        "Called directly",
        "Compiled",
        "Compiling",
        f"{K_POINTS} k-points",
        "That fit",
    ]
    print_table("The time of a fit", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=6)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--speed", action="store_true", help="time, and do not score")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    if arguments.speed:
        speed()
    else:
        accuracy(range(arguments.seeds), arguments.methods)


if __name__ == "__main__":
    main()
