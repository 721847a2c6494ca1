from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import irjax
from irjax import embedding, lattice
from tests.support.transformations import central_difference
from tests.support.two_particle import hubbard, square

pytestmark = pytest.mark.usefixtures("unoptimised")
MODEL = hubbard(4, 2.0, 0.8, -0.2)
BASES = irjax.FiniteTempBasisSet(2.0, 32.0, 1e-10)


@pytest.mark.parametrize(
    ("channel", "steps"),
    [
        ("charge", (0, 0)),
        ("spin", (0, 0)),
        pytest.param("charge", (2, 1), marks=pytest.mark.long),
        pytest.param("spin", (0, 2), marks=pytest.mark.long),
    ],
)
def test_hartree_fock_responds_as_the_rpa(channel, steps):
    q = np.pi / 2 * np.array(steps)
    chi = irjax.static_susceptibility(lattice.hartree_fock, MODEL, BASES, channel, q=q)
    expected = getattr(lattice.rpa(MODEL, BASES), f"chi_{channel}_iw")[0][steps].real
    assert float(chi) == pytest.approx(float(expected), rel=1e-7)


def test_gf2_has_the_slope_of_its_own_mu():
    def mu(n):
        return lattice.gf2(replace(MODEL, filling=n[0]), BASES).mu + 2.0 * n[0] / 2

    chi = irjax.static_susceptibility(lattice.gf2, MODEL, BASES)
    assert float(chi) == pytest.approx(
        0.5 / central_difference(mu, np.array([0.8]), 1e-2)[0]
    )
    assert lattice.gf2(MODEL, BASES).chi_charge_iw[0, 0, 0].real > 1.2 * chi


@pytest.mark.long
def test_an_h_that_holds_the_static_self_energy():
    h = square(4, -0.2)[..., None, None]
    model = lattice.MultiOrbital(
        h, lattice.kanamori(1, 2.0), filling=0.8, hartree_fock=False
    )
    ours, plain = (
        irjax.static_susceptibility(lattice.gf2, x, BASES) for x in (model, MODEL)
    )
    assert float(ours) == pytest.approx(float(plain))


@pytest.mark.long
def test_a_theory_of_ones_own():
    def solver(model, bases):
        def second_order(g):
            return 4 * g * g[:, ::-1] * g[::-1, ::-1]  # the bands have inversion

        def hartree(rho):
            return 2 * rho[::-1, 0, 0]

        return irjax.solve(model, bases, second_order, mean_field=hartree)

    h = np.stack([square(4, -0.2)[..., None, None]] * 2)
    own = irjax.static_susceptibility(
        solver, irjax.Model(h, "collinear", filling=0.8), BASES, "spin"
    )
    built_in = irjax.static_susceptibility(lattice.gf2, MODEL, BASES, "spin")
    assert float(own) == pytest.approx(float(built_in))


@pytest.mark.long
@pytest.mark.parametrize("channel", ["charge", "spin"])
def test_dmft_responds_as_its_ladder(channel):
    chi = irjax.static_susceptibility(embedding.dmft, MODEL, BASES, channel, bath=3)
    ladder = embedding.susceptibility(embedding.dmft(MODEL, BASES, bath=3), channel)
    assert float(chi) == pytest.approx(float(ladder[0, 0]), rel=3e-5)


@pytest.mark.long
def test_it_differentiates_and_compiles():
    def f(u):
        return irjax.static_susceptibility(lattice.hartree_fock, replace(MODEL, u=u), BASES)

    assert float(jax.jit(jax.grad(f))(2.0)) == pytest.approx(-(float(f(2.0)) ** 2))


@pytest.mark.long
def test_an_unstable_state_has_none():
    model = hubbard(4, 5.0, 1.0)
    with pytest.raises(ValueError, match="unstable"):
        irjax.static_susceptibility(
            lattice.hartree_fock, model, BASES, "spin", q=[np.pi] * 2
        )


def test_what_is_refused():
    def own(model, bases):
        return irjax.solve(model, bases, jnp.zeros_like)

    for message, (solver, channel, q) in {
        "not self-consistent": (lattice.tpsc, "charge", None),
        "point of the mesh": (lattice.gf2, "charge", [0.1, 0]),
        "16 cells": (lattice.gf2, "charge", [np.pi / 2] * 2),
        "collinear": (own, "spin", None),
    }.items():
        with pytest.raises(ValueError, match=message):
            irjax.static_susceptibility(solver, MODEL, BASES, channel, q=q)


@pytest.mark.filterwarnings("ignore:The bath is too small")
def test_a_field_of_ones_own_is_not_replaced():
    with pytest.raises(ValueError, match="without order or field"):
        irjax.static_susceptibility(embedding.dmft, MODEL, BASES, "spin", bath=2, field=0.3)
