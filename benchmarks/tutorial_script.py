"""A script in the manner of sparse-ir's tutorials: second-order theory, and a DLR.

python benchmarks/tutorial_script.py irjax.compat 1e3 1e-10    # or sparse_ir
"""

import importlib
import json
import sys
from typing import Any

import numpy as np


def add_band(out: Any, basis: Any, centre: float, width: float) -> None:
    def semicircle(w: float) -> float:
        x = (w - centre) / width
        return np.sqrt(1 - x * x) / (np.pi * width) if abs(x) < 1 else 0.0

    out += basis.v.overlap(semicircle, points=[centre - width, centre + width])


def run(sparse_ir: Any, lambda_: float, eps: float) -> dict[str, Any]:
    wmax, side = 10.0, 32
    beta = lambda_ / wmax
    bases = sparse_ir.FiniteTempBasisSet(beta, wmax, eps)
    basis, tau, wn = bases.basis_f, bases.smpl_tau_f, bases.smpl_wn_f

    rho_l = np.zeros(basis.size)
    for centre in [-2.0, 1.0]:
        add_band(rho_l, basis, centre, 1.5)
    g_l = -basis.s * rho_l
    g_l[np.abs(g_l) < 1e-18] = 0
    dlr = sparse_ir.dlr.DiscreteLehmannRepresentation(basis)
    weights = dlr.from_IR(g_l)
    at_first = (weights / (1j * np.pi / beta - dlr.sampling_points)).sum()

    cosine = np.cos(2 * np.pi * np.arange(side) / side)
    band = -2 * (cosine[:, None] + cosine)
    z = 1j * np.pi / beta * wn.wn[:, None, None] - 0.3
    sigma = np.zeros((len(z), side, side), complex)
    for _ in range(5):
        g = np.fft.ifft2(tau.evaluate(wn.fit(1 / (z - band - sigma), axis=0), axis=0))
        new = wn.evaluate(tau.fit(np.fft.fft2(g * g * g[::-1]), axis=0), axis=0)
        new *= 0.5
        sigma += new - sigma / 2
    chi = bases.smpl_wn_b.evaluate(bases.smpl_tau_b.fit(g[:, 0, 0] * g[::-1, 0, 0]))
    return {
        "size": basis.size,
        "filling": -(g_l @ basis.u([0.0, beta])) @ [0, 1],
        "dlr": at_first.imag,
        "sigma": sigma[list(wn.wn).index(1), 0, side // 2].imag,
        "chi": chi[bases.wn_b == 0].real.tolist()[0],
    }


if __name__ == "__main__":
    library = importlib.import_module(sys.argv[1])
    print(json.dumps(run(library, float(sys.argv[2]), float(sys.argv[3]))))
