"""`embedding.fit_bath` beside adapol, with the same number of levels.

pip install ".[bench]" && python benchmarks/baths.py [--betas 10] [--poles 3 5]

irjax gets Δ on its sampling frequencies, and for one more column on all those of the errors,
so that it minimises their rms, as adapol's nonlinear optimisation does.

adapol is run in six ways, four of which get the spectrum itself. Each of its two errors is
the least of any fit with no more levels; the other columns are of the fit whose largest
error is least. It makes only odd numbers of poles. A residue of rank r counts as r levels.
"""

import argparse
import statistics
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import adapol
import jax
import numpy as np
from timing import print_table, seconds

import irjax
from irjax import embedding

Array = Any
WMAX, NODES = 4.0, 300
HIGHEST = 10 * WMAX  # errors are taken on every Matsubara frequency up to ± this


class Poles(NamedTuple):
    positions: Array
    residues: Array

    def __call__(self, z: Array) -> Array:
        return np.tensordot(1 / (z[:, None] - self.positions), self.residues, 1)


class Fit(NamedTuple):
    """One of adapol's."""

    setting: str
    work: Callable[[], Any]
    levels: int
    is_positive: bool
    largest: float
    rms: float


def semicircles(*bands: tuple[float, float, Any]) -> Poles:
    """Each has a centre, a half-width and a weight, and becomes a Gauss quadrature."""
    angles = np.pi * np.arange(1, NODES + 1) / (NODES + 1)
    shares = 2 / (NODES + 1) * np.sin(angles) ** 2
    return Poles(
        np.concatenate([centre + width * np.cos(angles) for centre, width, _ in bands]),
        np.concatenate([np.multiply.outer(shares, weight) for *_, weight in bands]),
    )


def along(*vector: complex) -> Array:
    return np.outer(vector, np.conj(vector))


SPECTRA = {
    "Semicircle": semicircles((0.0, 2.0, 1.0)),
    "Two peaks": semicircles((-1.6, 0.7, 0.35), (0.7, 1.1, 0.65)),
    "2 × 2": semicircles(
        (-0.9, 1.3, along(0.7, 0.3)),
        (0.2, 2.0, along(-0.2, 0.6)),
        (1.2, 1.4, along(0.5, 0.5)),
    ),
    "2 × 2, complex": semicircles(
        (-0.9, 1.3, along(0.7, 0.3j)),
        (0.2, 2.0, along(-0.2, 0.6)),
        (1.2, 1.4, along(0.5, 0.5)),
    ),
}


def dense(beta: float) -> Array:
    count = int(HIGHEST * beta / (2 * np.pi))
    return 1j * np.pi / beta * (2 * np.arange(-count, count) + 1)


def errors(fit: Callable[[Array], Array], delta: Poles, beta: float) -> tuple[float, float]:
    """The largest and the rms, over frequencies and elements."""
    misses = np.abs(np.asarray(fit(dense(beta))) - delta(dense(beta)))
    return misses.max(), np.sqrt(np.mean(misses**2))


def settings(delta: Poles, beta: float, nu: Array) -> Iterator[tuple[str, Any]]:
    sparse = 1j * np.append(-nu[::-1], nu)
    for name, z in (("sparse", sparse), ("dense", dense(beta))):
        yield f"AAA, {name}", partial(adapol.approx_freq_aaa, delta(z), z)
    for name, z in (("sparse", sparse), ("own grid", None)):
        compress = partial(adapol.approx_sop_fast, *delta, beta, Z=z)
        yield f"linear, {name}", compress
        yield f"nonlinear, {name}", partial(compress, nonlinear_optimization=True)


def by_adapol(delta: Poles, beta: float, nu: Array, most: int) -> Iterator[Fit]:
    for setting, method in settings(delta, beta, nu):
        for poles in range(3, most + 1, 2):
            work = partial(method, max_n_poles=poles)
            fit = Poles(*work()[:2])
            largest, rms = errors(fit, delta, beta)
            weights = weights_that_matter(fit, beta, largest)
            yield Fit(setting, work, len(weights), (weights > 0).all(), largest, rms)


def weights_that_matter(fit: Poles, beta: float, error: float) -> Array:
    """The eigenvalues of the residues, but for those that add under a tenth of the error."""
    residues = fit.residues if fit.residues.ndim > 1 else fit.residues[:, None, None]
    weights = np.linalg.eigvalsh(residues + residues.conj().mT) / 2
    sizes = np.abs(weights / (1j * np.pi / beta - fit.positions[:, None]))
    return weights[sizes > error / 10]


def milliseconds(work: Callable[[], Any]) -> str:
    return f"{1e3 * statistics.median(seconds(work) for _ in range(3)):.1f}"


def compare(delta: Poles, beta: float, poles: list[int]) -> Iterator[list[str]]:
    basis = irjax.FiniteTempBasis("F", beta, WMAX, 1e-12)
    wn = irjax.MatsubaraSampling(basis, positive_only=True)
    nu = np.asarray(wn.frequencies)
    z = dense(beta)[dense(beta).imag > 0]
    every = irjax.MatsubaraSampling(basis, 2 * np.arange(len(z)) + 1, positive_only=True)
    size = len(np.atleast_1d(delta.residues[0]))
    fits = list(by_adapol(delta, beta, nu, max(poles) + 2 * (size - 1)))
    for count in (size * x for x in poles):
        work = partial(embedding.fit_bath, wn, delta(1j * nu), count)
        largest, rms = errors(work(), delta, beta)
        _, dense_rms = errors(embedding.fit_bath(every, delta(z), count), delta, beta)
        allowed = [fit for fit in fits if fit.levels <= count]
        best = min(allowed, key=lambda fit: fit.largest)
        least_rms = min(fit.rms for fit in allowed)
        yield [
            f"{beta:g}",
            f"{count} / {best.levels}",
            f"{largest:.2e} / {best.largest:.2e}",
            f"{rms:.2e} / {least_rms:.2e}",
            f"{largest / best.largest:.2f}, {rms / least_rms:.2f}",
            f"{dense_rms / least_rms:.2f}",
            f"{milliseconds(work)} / {milliseconds(best.work)}",
            best.setting,
            "yes" if best.is_positive else "no",
        ]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--betas", type=float, nargs="+", default=[10.0, 100.0])
    parser.add_argument(
        "--poles",
        type=int,
        nargs="+",
        choices=range(3, 16, 2),
        default=[3, 5, 7, 9],
        help="the levels for each orbital",
    )
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "The fit of")  # the table gives the error
    header = [
        "β",
        "Levels",
        "Largest error",
        "rms error",
        "Their ratios",
        "rms ratio of a dense fit",
        "Milliseconds",
        "adapol's best setting",
        "Its residues are positive",
    ]
    for name, delta in SPECTRA.items():
        rows = [x for beta in arguments.betas for x in compare(delta, beta, arguments.poles)]
        print_table(f"{name}: irjax / adapol", header, rows)


if __name__ == "__main__":
    main()
