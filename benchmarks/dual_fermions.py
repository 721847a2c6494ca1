"""Non-local extensions of DMFT on rings, beside the exact self-energy.

python benchmarks/dual_fermions.py

Beside irjax's, it has two plain loops in boxes of frequencies, at the μ of DMFT: the same
theory, and one like D-TRILEX, whose vertex is the exchange of one boson, Λ (w - U/2) Λ.
"""

import time
from typing import Any

import jax
import numpy as np

from irjax import embedding, lattice

BOX = 20  # frequencies on each side
SIGNS, WEIGHTS = {"spin": -1, "charge": 1}, {"spin": 1.5, "charge": 0.5}
CASES = [  # sites, U, β, μ - U/2
    (6, 0.25, 2.0, -0.5),
    (6, 2.0, 2.0, 0.0),
    (6, 4.0, 2.0, 0.0),
    (6, 8.0, 2.0, 0.0),
    (6, 4.0, 2.0, -1.2),
    (6, 4.0, 4.0, 0.0),
    (4, 4.0, 1.5, 0.0),
    (6, 8.0, 2.0, -3.0),
    (6, -4.0, 2.0, 0.5),
]


def exact_ring(sites: int, u: float, beta: float, shift: float) -> tuple[Any, Any, Any]:
    """The model at the exact filling, its bases, and G(k, iπT)."""
    hop = np.roll(np.eye(sites), 1, 0)
    v = np.zeros((sites,) * 4)
    v[(np.arange(sites),) * 4] = u
    ring = embedding.Impurity(-hop - hop.T - (u / 2 + shift) * np.eye(sites), v)
    solved = embedding.exact(ring, ring.choose_bases(beta))
    filling = float(np.trace(solved.density_matrix)) / sites
    model = lattice.Hubbard.from_hoppings({(1,): 1.0}, (sites,), u, filling=filling)
    return model, model.choose_bases(beta), np.fft.fft(np.asarray(solved.g_iw)[0, :, 0])


def in_boxes(model: Any, bases: Any, local: Any, whole_vertex: bool) -> Any:
    """Σ(k, iπT) beyond DMFT's, at DMFT's μ."""
    beta, u, sites = float(bases.beta), float(model.u), model.mesh[0]
    mu = float(local.mu) + u * float(local.filling) / 2
    two = embedding.two_particle(local.baths[0].impurity(-mu, u), bases)
    n, m = np.arange(1 - 2 * BOX, 2 * BOX, 2), np.arange(-BOX, BOX + 1, 2)
    g = np.asarray(two.green(n))[:, None]
    delta = np.asarray(local.baths[0](1j * np.pi * n / beta))[:, 0]
    bare = 1 / (1 / g + delta - np.asarray(model.dispersion)) - g
    tadpole = np.asarray(two.vertex("charge", n[:, None], n, 0)) / beta
    vertices = {}
    for name, sign in SIGNS.items():
        if whole_vertex:
            vertices[name] = np.asarray(two.vertex(name, n[:, None], n, m[:, None, None]))
            continue
        rest = 1 - sign * u * np.asarray(two.chi2(name, m))[:, None]
        hedin = two.chi3(name, n, m[:, None]) / (-g.T * two.green(n + m[:, None]) * rest)
        w = sign * u * (rest - 1 / 2)
        vertices[name] = np.asarray((w * hedin)[:, :, None] * hedin[:, None])

    sigma = 0 * bare
    for _ in range(60):
        dual = np.fft.ifft(bare / (1 - sigma * bare))
        new = np.zeros_like(sigma)
        new[:, 0] = tadpole @ dual[:, 0]
        for index, step in enumerate(m // 2):
            shifted = np.pad(dual, [(BOX, BOX), (0, 0)])[BOX + step : 3 * BOX + step]
            bubble = -np.fft.fft(dual * shifted).T[:, None] / beta
            for name, f in vertices.items():
                step_of_ladder = f[index] * bubble
                ladder = np.linalg.solve(np.eye(len(n)) + step_of_ladder, f[index])
                v = f[index] - ladder - whole_vertex * step_of_ladder @ f[index] / 2
                v = np.fft.ifft(np.diagonal(v, 0, 1, 2).T)
                new += WEIGHTS[name] / beta * v * shifted
        change = np.fft.fft(new) - sigma
        sigma += 0.6 * change
        if np.abs(change).max() < 1e-3 * np.abs(sigma).max():
            return (sigma / (1 + g * sigma))[BOX]
    return np.full(sites, np.nan)


def main() -> None:
    print("The error of the part of Σ(k, iπT) that depends on k, as a share of that part,")
    print("so that DMFT has 100%; and the seconds, with DMFT.\n")
    print("sites     U  beta  filling  |  irjax         in a box      one boson")
    for case in CASES:
        model, bases, g = exact_ring(*case)
        exact = -np.asarray(model.dispersion) - 1 / g
        exact -= exact.mean()
        columns = []
        for whole_vertex in (None, True, False):
            start = time.perf_counter()
            if whole_vertex is None:
                sigma = np.asarray(embedding.dual_fermions(model, bases, bath=4).sigma_iw)[0]
            else:
                local = embedding.dmft(model, bases, bath=4)
                sigma = in_boxes(model, bases, local, whole_vertex)
            error = np.linalg.norm(sigma - sigma.mean() - exact) / np.linalg.norm(exact)
            columns.append(f"{error:6.1%} {time.perf_counter() - start:5.1f}")
        sites, u, beta, _ = case
        print(
            f"{sites:5} {u:5} {beta:5} {float(model.filling):8.3f}  | ", "  ".join(columns)
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
