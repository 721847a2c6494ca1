"""Errors of the core against closed forms, in double and in single precision.

python benchmarks/core_errors.py
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from timing import print_table

import irjax

Row = tuple[str, list[float]]


def poles_across(wmax: float) -> Any:
    """Without rounding in single precision."""
    omega = np.r_[np.geomspace(1e-3, wmax, 100), np.linspace(0, wmax, 20)]
    return np.r_[-omega, omega].astype(np.float32).astype(float)


def exact_in_time(lambda_: float, eps: float | None, omega: Any) -> Any:
    """At β = 1, on the default times. Those are symmetric, so 1 - τ needs no subtraction."""
    with jax.enable_x64(True):
        basis = irjax.FiniteTempBasis("F", 1.0, lambda_, eps)
        times = np.asarray(irjax.TauSampling(basis).tau)[:, None]
    distance = np.where(omega > 0, times, times[::-1])
    return -np.exp(-distance * abs(omega)) / (1 + np.exp(-abs(omega)))


def free_green() -> Iterator[Row]:
    errors = []
    for lambda_ in (1e2, 1e7):
        tau, omega = (
            irjax.TauSampling(irjax.FiniteTempBasis("F", 1.0, lambda_)),
            poles_across(lambda_),
        )
        g = irjax.free_green(tau, omega[:, None, None])[..., 0, 0]
        errors.append(np.abs(g - exact_in_time(lambda_, None, omega)).max())
    yield "`free_green` in τ, at Λ = 100 and 1e7", errors


def moments() -> Iterator[Row]:
    wmax = 1e5
    omega, powers = poles_across(wmax), np.arange(4)[:, None]
    for eps in (1e-15, 1e-8):
        basis = irjax.FiniteTempBasis("F", 1.0, wmax, eps)
        g_l = irjax.TauSampling(basis).fit(exact_in_time(wmax, eps, omega))
        errors = np.abs(irjax.moments(basis, g_l, 4) - omega**powers) / wmax**powers
        yield f"m₁ to m₄ of `moments`, at Λ = 1e5 and `eps={eps:g}`", errors.max(axis=1)


def dlr_off_its_points() -> Iterator[Row]:
    basis = irjax.FiniteTempBasis("F", 100.0, 1.0, 1e-15)
    dlr, z = (
        irjax.DiscreteLehmannRepresentation(basis),
        np.array([-2 + 0.5j, 0.5 + 0.1j, 0.5 + 0.01j]),
    )
    c = dlr.from_IR(-basis.s * basis.v.overlap(lambda w: 2 / jnp.pi * jnp.sqrt(1 - w**2)))
    exact = 2 / (z + np.sqrt(z - 1) * np.sqrt(z + 1))
    name = "The DLR of a semicircle at β = 100, at z = −2 + 0.5i, 0.5 + 0.1i and 0.5 + 0.01i"
    yield name, np.abs(dlr.evaluate(c, z) - exact)


def single_precision() -> Iterator[Row]:
    errors = []
    for lambda_ in (1e5, 1e9):
        omega = poles_across(lambda_)
        with jax.enable_x64(False):
            basis = irjax.FiniteTempBasis("F", 1.0, lambda_, 1e-6)
            tau, wn = irjax.TauSampling(basis), irjax.MatsubaraSampling(basis)
            g = 1 / (1j * np.pi * wn.wn[:, None] - omega)
            found = np.array([irjax.Transform(wn, tau)(g), tau.evaluate(wn.fit(g))])
        errors.append(np.abs(found - exact_in_time(lambda_, 1e-6, omega)).max(axis=(1, 2)))
    fused, in_two_steps = np.transpose(errors)
    yield "Single precision, `Transform`, at Λ = 1e5 and 1e9", fused
    yield "The same through `fit` and `evaluate`", in_two_steps


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    rows = [
        [name, ", ".join(f"{x:.0e}" for x in errors)]
        for part in (free_green, moments, dlr_off_its_points, single_precision)
        for name, errors in part()
    ]
    print_table(
        "But for the DLR, over single poles across the window",
        ["Quantity", "Largest error"],
        rows,
    )
