import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from irjax import lattice
from irjax.lattice import Hubbard
from irjax.sampling.half_axis import half_axis
from tests.support.lattices import shared_bases, square
from tests.support.transformations import (
    assert_close,
    central_difference,
    check_lowering,
    quick_jit,
)

pytestmark = pytest.mark.usefixtures("unoptimised")


def lambda_d(p, mixing=0.7):
    u, filling, beta, t_prime = p
    model = square(6, u, t_prime, filling=filling)
    result = lattice.flex(model, shared_bases(1.0).rescale(beta), tol=1e-12, mixing=mixing)
    return lattice.linearised_gap(result, "d").eigenvalue


@pytest.mark.long
def test_d_wave_eigenvalue_in_a_batch():
    points = np.array([[4.0, 0.85, 8.0, -0.1], [2.0, 1.1, 3.0, 0.2], [4.0, 0.85, 8.0, -0.1]])
    mixings = np.array([0.7, 0.7, 1e-30])  # the last never converges
    values, slopes = quick_jit(jax.vmap(jax.value_and_grad(lambda_d)))(points, mixings)
    for p, value, slope in zip(points[:2], values, slopes, strict=False):
        assert value == pytest.approx(float(lambda_d(p)), abs=1e-10)
        assert np.asarray(slope) == pytest.approx(
            central_difference(lambda_d, p, 1e-3), rel=1e-6
        )
    assert np.isnan(slopes[2]).all()


def test_whole_model_in_a_metal_and_in_a_gap():
    """At low temperature, ∂E/∂ε(k) is the occupation."""
    ring = Hubbard.from_hoppings({1: 1.0, 2: 0.1 + 0.1j}, (6,), 2.0, filling=1.0, v={1: 0.3})
    direction = np.random.default_rng(0).normal(size=6)
    even = np.cos(2 * np.pi * np.arange(6) / 3)

    def energy(model, bases):
        return lattice.gw(model, bases, tol=1e-12).energy

    def moved(p):
        band, v = ring.dispersion + p[0] * direction, ring.v + p[1] * even
        return energy(Hubbard(band, 2 + p[2], filling=1 + p[3], v=v), shared_bases(3.0))

    gradient = quick_jit(jax.grad(energy))
    d = gradient(ring, shared_bases(3.0))
    slopes = [d.dispersion @ direction, d.v @ even, d.u, d.filling]
    assert_close(slopes, central_difference(moved, np.zeros(4), 1e-3), 1e-7)

    d, result = (
        gradient(ring, shared_bases(40.0)),
        lattice.gw(ring, shared_bases(40.0), tol=1e-12),
    )
    wn = half_axis(result.basis).fermions
    assert_close(d.dispersion, 2 * wn.matsubara_sum(result.g_iw) / 6, 1e-7)
    assert np.isnan(d.filling)  # μ jumps there


@pytest.mark.long
def test_second_derivative_in_forward_mode():
    ring = Hubbard.from_hoppings({1: 1.0}, (5,), 2.0, filling=0.8)

    def stoner(u):
        return lattice.flex(
            dataclasses.replace(ring, u=u), shared_bases(3.0), tol=1e-13
        ).stoner

    curvature = quick_jit(jax.jacfwd(jax.jacfwd(stoner)))(2.0)
    samples = jnp.array([stoner(2 + 0.01 * step) for step in range(-2, 3)])
    assert curvature == pytest.approx(
        float(samples @ np.array([-1, 16, -30, 16, -1])) / 12e-4, 1e-5
    )


def test_lowers_for_accelerators():
    check_lowering(lambda_d, np.array([4.0, 0.85, 8.0, -0.1]))
