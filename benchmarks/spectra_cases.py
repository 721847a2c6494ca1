"""Test spectra for continuation, with G(z) = ∫dx A(x)/(z - x) for both statistics.

The answer is A at a broadening of ETA, on the grid OMEGA. Noise is absolute, on each part.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import wofz

ETA, WMAX, NOISES = 0.05, 8.0, (1e-12, 1e-6, 1e-3)
OMEGA = np.linspace(-6, 6, 2401)
Z = OMEGA + 1j * ETA

Green = Callable[[Any], Any]


class Case(NamedTuple):
    name: str
    statistics: str
    beta: float
    noise: float
    g: Green
    key: tuple[int, int, int]

    def data(self, nu: Any) -> Any:
        """A bosonic G(0) stays real."""
        g = self.g(1j * np.asarray(nu, float))
        normal = np.random.default_rng(self.key).normal(size=(*g.shape, 2)) @ [1, 1j]
        return g + self.noise * np.where(np.equal(nu, 0), normal.T.real, normal.T).T

    def score(self, g: Any) -> float:
        """∫|A - A_exact| / ∫|A_exact|, from G at Z."""
        found, exact = (spectrum(x) for x in (np.asarray(g), self.g(Z)))
        return float(np.abs(found - exact).sum() / np.abs(exact).sum())


def spectrum(g: Any) -> Any:
    return -g.imag / np.pi if g.ndim == 1 else 1j * (g - g.conj().mT) / (2 * np.pi)


def pole(x: float) -> Green:
    return lambda z: 1 / (z - x)


def semicircle(x: float, radius: float) -> Green:
    return lambda z: 2 / (z - x + np.sqrt(z - x - radius) * np.sqrt(z - x + radius))


def gaussian(x: float, width: float) -> Green:
    return lambda z: -1j * np.sqrt(np.pi / 2) / width * wofz((z - x) / (width * np.sqrt(2)))


def odd(x: float, width: float) -> Green:
    return lambda z: z * (gaussian(x, width)(z) + gaussian(-x, width)(z)) / 2 - 1


def mix(weights: Any, parts: list[Green]) -> Green:
    return lambda z: np.tensordot([part(z) for part in parts], np.array(weights), (0, 0))


def models(rng: np.random.Generator) -> Iterator[tuple[str, str, Green]]:
    u = rng.uniform

    def weights(count: int) -> Any:
        shares = u(0.5, 1.5, count)
        return shares / shares.sum()

    centres = -2.6, -1.4, -0.5, 0.6, 1.9
    yield "poles", "F", mix(weights(5), [pole(x + u(-0.25, 0.25)) for x in centres])
    yield "semicircle", "F", semicircle(u(-0.4, 0.4), u(1.5, 2.5))
    z, up = u(0.1, 0.25), u(0.4, 0.6)
    bands = [gaussian(sign * u(1.6, 2.4), u(0.4, 0.6)) for sign in (-1, 1)]
    bands.append(gaussian(u(-0.05, 0.05), u(0.03, 0.06)))
    yield "three peaks", "F", mix([(1 - z) * (1 - up), (1 - z) * up, z], bands)
    radii, edges = u(0.8, 1.3, 2), u(0.3, 0.7, 2)
    bands = [
        semicircle(sign * (edges[i] + radii[i]), radii[i]) for i, sign in enumerate((-1, 1))
    ]
    yield "gapped", "F", mix(weights(2), bands)
    v = np.linalg.qr(rng.normal(size=(3, 2)) + 1j * rng.normal(size=(3, 2)))[0]
    bands = [gaussian(-u(1.2, 1.8), u(0.3, 0.5)), gaussian(u(-0.2, 0.2), u(0.15, 0.25))]
    bands.append(gaussian(u(1.2, 1.8), u(0.3, 0.5)))
    yield "matrix", "F", mix([np.outer(row, row.conj()) for row in v], bands)
    shares = weights(2)
    yield (
        "boson",
        "B",
        mix(shares, [odd(u(0.3, 0.6), u(0.15, 0.25)), odd(u(1.6, 2.4), u(0.3, 0.5))]),
    )


def cases(seed: int) -> Iterator[Case]:
    rng = np.random.default_rng(seed)
    for kind, (name, statistics, g) in enumerate(models(rng)):
        beta = float(rng.integers(50, 101))
        for level, noise in enumerate(NOISES):
            yield Case(name, statistics, beta, noise, g, (seed, kind, level))
