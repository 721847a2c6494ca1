"""The paper's claims on sizes and condition numbers, and a fit to noisy data.

python benchmarks/claims.py
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from timing import print_table, race

import irjax

BETAS = (1e1, 1e2, 1e3, 1e4, 1e5)


def size_needed(terms: Any, exact: float) -> int:
    """From this size on, the truncated series stays within 1e-8."""
    return int(np.flatnonzero(np.abs(np.cumsum(terms) - exact) > 1e-8)[-1]) + 2


def sizes() -> None:
    """For the semicircle of half-width one, whose G(0) is -1/2."""
    found = []
    for beta in BETAS:
        ir, legendre = (
            irjax.FiniteTempBasis("F", beta, 1.0),
            irjax.LegendreBasis("F", beta, 2000),
        )
        g_l = -ir.s * ir.v.overlap(lambda w: 2 / jnp.pi * jnp.sqrt(1 - w**2))
        series = g_l * ir.u(0.0), legendre.from_IR(g_l, ir) * legendre.u(0.0)
        found.append([size_needed(np.asarray(terms), -0.5) for terms in series])
    ir_sizes, legendre_sizes = np.array(found).T
    rows = [
        ["IR", *map(str, ir_sizes)],
        ["Legendre", *map(str, legendre_sizes)],
        ["IR / ln β", *(f"{x:.1f}" for x in ir_sizes / np.log(BETAS))],
        ["Legendre / √β", *(f"{x:.1f}" for x in legendre_sizes / np.sqrt(BETAS))],
    ]
    print_table("Size for G(0) to 1e-8", ["β", *(f"{beta:.0e}" for beta in BETAS)], rows)


def condition_numbers() -> None:
    rows = []
    for lambda_ in (1e2, 1e3, 1e5, 1e7):
        basis = irjax.FiniteTempBasis("F", 1.0, lambda_, 1e-15)
        conds = [kind(basis).cond for kind in (irjax.TauSampling, irjax.MatsubaraSampling)]
        chebyshev = irjax.MatsubaraSampling(irjax.ChebyshevBasis("F", 1.0, basis.size)).cond
        rows.append(
            [
                f"{lambda_:.0e}",
                str(basis.size),
                *(f"{cond:.0f} = {cond / lambda_**0.5:.2f} √Λ" for cond in conds),
                f"{chebyshev:.0f} = {chebyshev / basis.size**1.5:.2f} L^1.5",
            ]
        )
    print_table("Condition numbers", ["Λ", "L", "IR, τ", "IR, iν", "Chebyshev, iν"], rows)


def denoising() -> None:
    """The Hubbard atom at half filling with U = 2, where Σ = 1/(iν)."""
    beta, noise = 50.0, 1e-3
    basis, times = irjax.FiniteTempBasis("F", beta, 4.0), np.linspace(0, beta, 10001)
    exact = -np.cosh(times - beta / 2) / (2 * np.cosh(beta / 2))
    g = exact + noise * np.random.default_rng(0).normal(size=len(times))
    tau, wn = (
        irjax.TauSampling(basis, times),
        irjax.MatsubaraSampling(basis, [21, 201, 20001]),
    )
    z = 1j * wn.frequencies

    cases: dict[str, dict[str, Any]] = {
        "Error bars alone": {},
        "Regularised": {"regularization": 0.01},
        "And the sum rule": {"regularization": 0.01, "moments": [1.0]},
        "And m₂, m₃": {"regularization": 0.01, "moments": [1.0, 0.0, 1.0]},
    }
    rows = []
    for name, options in cases.items():
        solve = jax.jit(lambda tau, g, o=options: irjax.fit_noisy(tau, g, errors=noise, **o))
        fit, (time,) = solve(tau, g), race([lambda f=solve: f(tau, g)], rounds=3)
        sigma = z - 1 / wn.evaluate(fit.coefficients)
        errors = abs(tau.evaluate(fit.coefficients) - exact).max(), *abs(sigma * z - 1)
        rows.append(
            [
                name,
                f"{fit.chi2 / fit.dof:.3f}",
                *(f"{e:.0e}" for e in errors),
                f"{time * 1e3:.0f}",
            ]
        )
    header = ["Fit", "χ²/dof", "Error of G(τ)", *(f"Of Σ at n = {n}" for n in wn.wn), "ms"]
    print_table("10,001 times with noise of 1e-3; errors of Σ are relative", header, rows)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    sizes()
    condition_numbers()
    denoising()


if __name__ == "__main__":
    main()
