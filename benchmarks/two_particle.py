"""The static spin susceptibility of DMFT at all 32 × 32 momenta, beside TRIQS's tprf.

conda install -c conda-forge triqs_tprf && python benchmarks/two_particle.py

The model has U = 8, β = 10, t' = -0.2, a filling of 0.75 and five bath levels. irjax's times
hold the whole work from that impurity on. tprf is given its functions, and only solves.
"""

import statistics
import subprocess
import sys
from typing import Any

import jax
import numpy as np
from timing import peak_gigabytes, seconds

from irjax import embedding, lattice

U, BETA, MU, SIDE = 8.0, 10.0, 0.891, 32
LEVELS = -2.454, -0.3908, 0.2959, 1.763, 7.602
COUPLINGS = 0.7916, 0.5742, 0.5996, 1.0986, 1.2533
HOPPINGS = {(1, 0): 1.0, (0, 1): 1.0, (1, 1): -0.2, (1, -1): -0.2}


def doped(u: Any = U, bases: Any = None) -> tuple[embedding.Medium, Any]:
    h = np.diag([-MU, *LEVELS])
    h[0, 1:] = h[1:, 0] = COUPLINGS
    impurity = embedding.Impurity(h, u)
    bases = bases or impurity.choose_bases(BETA)
    band = lattice.Hubbard.from_hoppings(HOPPINGS, (SIDE, SIDE), U, MU).dispersion
    return embedding.Medium(impurity, band, bases), bases


def of_irjax() -> None:
    """In a process of its own, for the first call and the memory."""
    medium = doped()[0]
    times = [seconds(lambda: embedding.susceptibility(medium)) for _ in range(8)]
    peak = peak_gigabytes()
    print(times[0], statistics.median(times[1:]), peak)


def of_tprf(two: embedding.TwoParticle, box: int) -> tuple[Any, float]:
    """Its dual equation, which is the more accurate of its two."""
    from triqs.gf import Gf, MeshImFreq, MeshProduct
    from triqs_tprf.dbse import solve_lattice_dbse
    from triqs_tprf.lattice import lattice_dyson_g_wk
    from triqs_tprf.tight_binding import TBLattice

    def function(rank: int, values: Any, *meshes: Any) -> Any:
        g = Gf(
            mesh=MeshProduct(*meshes) if meshes[1:] else meshes[0], target_shape=[1] * rank
        )
        g.data[...] = np.reshape(values, g.data.shape)
        return g

    static = MeshImFreq(BETA, "Boson", 1)
    inner, outer = (MeshImFreq(BETA, "Fermion", x) for x in (box // 2, 256))
    n, wide = np.arange(1 - box, box, 2), np.arange(-511, 512, 2)
    z = 1j * np.pi * wide / BETA
    delta = (np.square(COUPLINGS) / (z[:, None] - LEVELS)).sum(axis=1)
    sigma = function(2, z + MU - delta - 1 / two.green(wide), outer)
    steps = {(s * x, s * y): [[-t]] for (x, y), t in HOPPINGS.items() for s in (1, -1)}
    model = TBLattice([(1, 0, 0), (0, 1, 0)], steps, [(0, 0, 0)])
    g = lattice_dyson_g_wk(MU, model.fourier(model.get_kmesh((SIDE, SIDE, 1))), sigma)
    vertex = function(
        4, -two.vertex("spin", n[:, None], n, 0) / BETA**2, static, inner, inner
    )
    triangle = function(4, -two.chi3("spin", n, 0) / two.green(n) ** 2 / BETA, static, inner)
    local, found = function(4, two.chi2("spin", 0), static), []
    time = seconds(lambda: found.append(solve_lattice_dbse(g, vertex, triangle, local)))
    return found[0].data.real.reshape(SIDE, SIDE), time


def main() -> None:
    output = subprocess.check_output([sys.executable, __file__, "irjax"])
    first, later, peak = map(float, output.split())
    (medium, bases), found = doped(), []
    sparse = seconds(lambda: found.append(embedding.bethe_salpeter(medium)))
    exact = np.asarray(embedding.bethe_salpeter(medium, eps=1e-12).chi)
    errors = [
        np.abs(x / exact - 1).max() for x in (embedding.susceptibility(medium), found[0].chi)
    ]
    two = embedding.two_particle(medium.impurities[0], bases)
    (small, _), (large, theirs) = (of_tprf(two, box) for box in (128, 256))
    # Its limit differs a little, since it takes the lattice's local G for the impurity's.
    own = np.abs((large - small) / 7 / exact).max()
    print(
        f"tprf, box of 256: {theirs:.1f} s; {own:.1e} from its limit, "
        f"{np.abs(large / exact - 1).max():.1e} from ours"
    )
    print(
        f"susceptibility: {later:.3f} s ({theirs / later:.0f}x), error {errors[0]:.1e}, "
        f"{peak:.2f} GB"
    )
    print(f"  first call: {first:.3f} s ({theirs / first:.0f}x)")
    print(f"bethe_salpeter, first call: {sparse:.1f} s, error {errors[1]:.1e}; {found[0]}")

    slope = jax.grad(lambda u: embedding.susceptibility(doped(u, bases)[0])[16, 16])
    print(
        "a gradient, and again:", *(f"{seconds(lambda: slope(U)):.1f} s" for _ in range(2))
    )
    compiled = jax.jit(embedding.susceptibility)
    print(
        "under jit, and again:",
        *(f"{seconds(lambda: compiled(medium)):.1f} s" for _ in range(2)),
    )


def without_a_peer() -> None:
    medium, bases = doped()
    h = np.pad(medium.impurities[0].h, (0, 1))
    h[0, -1] = h[-1, 0] = 0.1
    larger = embedding.Medium(embedding.Impurity(h, U), medium.hoppings[..., 0, 0], bases)
    half, other = (
        lattice.Hubbard.from_hoppings({(1, 0): 1, (0, 1): 1}, (side, side), 4.0, filling=n)
        for side, n in ((SIDE, 1.0), (16, 0.9))
    )
    warm, cold = (other.choose_bases(beta) for beta in (5.0, 10.0))
    for name, work in {
        "two_particle": lambda: embedding.two_particle(medium.impurities[0], bases),
        "susceptibility with six levels": lambda: embedding.susceptibility(larger),
        "ordering_temperature": lambda: embedding.ordering_temperature(half, warm),
        "dual_fermions at β = 5": lambda: embedding.dual_fermions(other, warm),
        "dual_fermions at β = 10": lambda: embedding.dual_fermions(other, cold),
        "tpsc at β = 10": lambda: lattice.tpsc(half, cold),
    }.items():
        print(f"{name}: {seconds(work):.2f} s", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:]:
        of_irjax()
    else:
        main()
        without_a_peer()
