"""What `irjax check` computes, and the values that it must find."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from irjax import (
    FiniteTempBasis,
    MatsubaraSampling,
    TauSampling,
    Transform,
    lattice,
    molecule,
)
from irjax._arrays import freeze, is_single_precision
from irjax.basis.sve import MIN_SINGLE_PRECISION_EPS
from irjax.cli.water import EXAMPLE

Work = Callable[[], Any]


class Case(NamedTuple):
    name: str
    prepare: Callable[[], Work]  # what is not timed
    expected: float
    in_double: float  # the error that is allowed
    in_single: float


def _eps() -> float | None:
    return MIN_SINGLE_PRECISION_EPS if is_single_precision() else None


def _transforms() -> Work:
    """The largest error of G(τ) for single poles, from iν."""
    basis, poles = FiniteTempBasis("F", 100.0, 10.0, _eps()), np.linspace(-10, 10, 1001)
    wn, tau = MatsubaraSampling(basis), TauSampling(basis)
    nu, times = (np.asarray(x, float)[:, None] for x in (wn.frequencies, tau.tau))
    exact = -np.exp(-times * poles - np.logaddexp(0, -100 * poles))
    transform, g_iw = Transform(wn, tau), freeze(1 / (1j * nu - poles))
    return lambda: np.abs(np.asarray(transform(g_iw)) - exact).max()


def _water() -> tuple[molecule.Hamiltonian, Any]:
    system = molecule.read_fcidump(EXAMPLE)
    return system, system.choose_bases(1000.0, _eps())


def _gw() -> Work:
    system, bases = _water()
    return lambda: molecule.gw(system, bases).energy


def _flex() -> Work:
    model = lattice.Hubbard.from_hoppings({(1, 0): 1, (0, 1): 1}, (24, 24), 4, filling=0.85)
    bases = model.choose_bases(10.0, _eps())
    return lambda: lattice.linearised_gap(lattice.flex(model, bases), "d").eigenvalue


def _gradient() -> Work:
    """Of the highest occupied orbital's occupation in GW, as the interaction is scaled."""
    system, bases = _water()

    def occupation(scale: jax.Array) -> jax.Array:
        return molecule.gw(replace(system, v=scale * system.v), bases).density_matrix[3, 3]

    slope = jax.jit(jax.grad(occupation))
    return lambda: slope(1.0)


CASES = (
    Case("transforms", _transforms, 0.0, 1e-12, 2e-5),
    Case("GW energy", _gw, -75.015087854, 1e-8, 5e-4),
    Case("FLEX eigenvalue", _flex, 0.45652691, 1e-7, 1e-3),
    Case("GW gradient", _gradient, -0.075414197, 1e-7, 1e-3),
)
