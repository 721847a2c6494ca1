import jax
import jax.numpy as jnp
import numpy as np
import pytest

from irjax import lattice, molecule
from irjax.lattice import Hubbard
from tests.support.lattices import ring_as_molecule, shared_bases, square
from tests.support.transformations import assert_close, central_difference, quick_jit

pytestmark = pytest.mark.usefixtures("unoptimised")

CHIRAL = Hubbard.from_hoppings({(1, 0): 1 + 0.4j, (0, 1): 0.7}, (5, 4), 2.0, filling=0.8)


def second_order(u):
    return lambda g: u**2 * g * g * g[::-1].conj()


@pytest.mark.parametrize("model", [CHIRAL, square(4, 2.0, mu=-0.4)])
def test_gf2_by_hand(model):
    ours = lattice.solve(model, shared_bases(3.0), second_order(2.0))
    built_in = lattice.gf2(model, shared_bases(3.0))
    assert (bool(ours.converged), ours.method) == (True, "custom")
    for name in ("energy", "mu", "filling", "sigma_iw", "chi0_iw"):
        assert_close(getattr(ours, name), getattr(built_in, name), 1e-8)
    with pytest.raises(ValueError, match="knows no pairing"):
        lattice.linearised_gap(ours)


def test_function_sees_the_documented_green_function():
    bases, seen = shared_bases(3.0), []

    def nothing(g):
        seen.append(np.asarray(g))
        return np.zeros(g.shape)

    xi = np.asarray(CHIRAL.dispersion) - float(lattice.solve(CHIRAL, bases, nothing).mu)
    g_k = -np.exp(-np.asarray(bases.tau)[:, None, None] * xi) / (1 + np.exp(-3 * xi))
    assert_close(seen[-1], np.fft.ifft2(g_k), 1e-9)


def test_hartree_fock_is_added():
    ring = Hubbard.from_hoppings({1: 1.0}, (5,), 2.0, filling=0.8, v={1: 0.4})
    energy = lattice.solve(ring, shared_bases(3.0), jnp.zeros_like).energy
    as_molecule = molecule.hartree_fock(ring_as_molecule(ring, 4), shared_bases(3.0))
    assert 5 * energy == pytest.approx(float(as_molecule.energy), abs=1e-8)


def test_derivative_in_a_scale_factor_under_vmap():
    def energy(x):
        return lattice.solve(CHIRAL, shared_bases(3.0), second_order(x[0]), tol=1e-12).energy

    points = np.array([[1.0], [2.0]])
    slopes = [central_difference(energy, x, 1e-2) for x in points]
    assert_close(quick_jit(jax.vmap(jax.grad(energy)))(points), slopes, 1e-7)


@pytest.mark.parametrize(
    ("self_energy", "message"),
    [(lambda g: g[:, 0], r"\[τ, \*mesh\]"), (lambda g: 1j * g, r"Σ̃\(-r\) = Σ̃\(r\)\*")],
)
def test_bad_function(self_energy, message):
    with pytest.raises(ValueError, match=message):
        lattice.solve(CHIRAL, shared_bases(3.0), self_energy)


@pytest.mark.parametrize(("scale", "converged"), [(-0.1, True), (-2.0, False)])
def test_a_wrong_sign_is_named(scale, converged):
    model = square(4, 2.0, filling=0.85)
    with pytest.warns(RuntimeWarning, match="Check its sign"):
        result = lattice.solve(
            model, shared_bases(4.0), lambda g: scale * second_order(1)(g)
        )
    assert result.converged == converged


def test_a_direct_call_may_print_numbers(capsys):
    def self_energy(g):
        print(f"{abs(g).max():.3f}")
        return second_order(2.0)(g)

    result = lattice.solve(CHIRAL, shared_bases(3.0), self_energy)
    assert len(capsys.readouterr().out.split()) == result.iterations
