import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import irjax
from irjax import lattice
from irjax.lattice import Hubbard
from tests.support.lattices import shared_bases, square
from tests.support.transformations import assert_close

pytestmark = pytest.mark.usefixtures("unoptimised")

BAND = np.array([-2.0, 0.0, 2.0, 0.0])


def test_square_lattice():
    x, y = np.cos(2 * np.pi * np.indices((6, 6)) / 6)
    expected = -2 * (x + y) + 4 * 0.3 * x * y
    assert_close(square(6, t_prime=-0.3, mu=0.0).dispersion, expected, 1e-15)


@given(st.integers(0, 2**32))
def test_hoppings_give_the_levels_of_the_ring(seed):
    rng = np.random.default_rng(seed)
    hoppings = {int(r): complex(*rng.normal(size=2)) for r in rng.integers(1, 12, 3)}
    h = sum(-t * np.roll(np.eye(5), r, axis=1) for r, t in hoppings.items())
    waves = np.exp(2j * np.pi * np.outer(range(5), range(5)) / 5)
    both = hoppings | {-r: t.conjugate() for r, t in hoppings.items()}
    for listed in (hoppings, both):
        model = Hubbard.from_hoppings({0: 0.5, **listed}, [5], 1.0, 0.0)
        levels = np.asarray(model.dispersion) + 0.5
        assert_close((h + h.conj().T) @ waves, waves * levels, 1e-13)


def test_hoppings_may_be_traced():
    def band(t):
        return Hubbard.from_hoppings({1: t, -1: t}, (4,), 1.0, 0.0, v={1: t}).dispersion

    assert_close(jax.jacfwd(band)(0.7), BAND, 1e-15)


def test_chosen_window_grows_with_the_model():
    model = Hubbard(BAND, 4.0, 0.0)
    assert model.choose_bases(1.0, 1e-6).lambda_ == 32
    assert dataclasses.replace(model, mu=-8.0).choose_bases(1.0, 1e-6).lambda_ == 64
    with pytest.raises(ValueError, match="Use beta below"):
        model.choose_bases(1e9)
    with pytest.raises(TypeError, match="concrete model"):
        jax.jit(lambda model: model.choose_bases(1.0))(model)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"filling": 1.0}, "but not both"),
        ({"mu": None}, "such as filling=1"),
        ({"v": {1: 0.5}}, "use Hubbard.from_hoppings"),
        ({"mu": None, "filling": 2.0}, "strictly between 0 and 2"),
        ({"mu": np.nan}, "mu must be finite"),
        ({"u": [1.0, 2.0]}, "Use jax.vmap"),
        ({"u": "4"}, "array of numbers"),
        ({"dispersion": BAND + 0j}, "must be real"),
        ({"dispersion": np.zeros((2, 2, 2, 2))}, "1, 2 or 3 dimensions"),
        ({"dispersion": []}, "1, 2 or 3 dimensions"),
        ({"v": 0.5}, "on the mesh of the dispersion"),
        ({"v": np.arange(4.0)}, r"must equal V\(-q\)"),
    ],
)
def test_bad_models(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dataclasses.replace(Hubbard(BAND, 4.0, 0.0), **change)


@pytest.mark.parametrize(
    ("hoppings", "mesh", "message"),
    [
        ({1: 1.0, -1: 0.5}, (4,), "not Hermitian"),
        ({0: 1j}, (4,), "not Hermitian"),
        ({1: 1.0, (1,): 1.0}, (4,), "twice"),
        ({(1, 0): 1.0}, (4,), "vector of 1 integers"),
        ({(0.5, 0): 1.0}, (4, 4), "vector of 2 integers"),
        ({1: np.eye(2)}, (4,), "one band"),
        ({1: np.inf}, (4,), "finite"),
        ([1.0], (4,), "must map lattice vectors"),
        ({1: 1.0}, 4, "such as"),
        ({1: 1.0}, (0,), "at least 1"),
    ],
)
def test_bad_hoppings(hoppings, mesh, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Hubbard.from_hoppings(hoppings, mesh, 1.0, 0.0)


def test_bad_traced_values_become_nan():
    assert jnp.isnan(jax.jit(lambda n: Hubbard(BAND, 1.0, filling=n).filling)(2.5))
    assert jnp.isnan(jax.jit(lambda v: Hubbard(BAND, 1.0, 0.0, v=v).v)(np.arange(4.0))).all()


def test_bad_calls(monkeypatch):
    model, bases = Hubbard(BAND, 1.0, 0.0), shared_bases(5.0)
    for solver in (lattice.second_order, lattice.gf2, lattice.flex):
        with pytest.raises(ValueError, match=r"Use lattice\.gw"):
            solver(dataclasses.replace(model, v=BAND), bases)
    with pytest.raises(TypeError, match=r"must be a lattice\.Hubbard"):
        lattice.flex(BAND, bases)
    with pytest.raises(TypeError, match="choose_bases"):
        lattice.flex(model, bases.basis_f)
    with pytest.raises(TypeError, match="make_mesh"):
        lattice.flex(model, bases, device_mesh=(4,))
    explicit = jax.make_mesh((1,), ("k",), (jax.sharding.AxisType.Explicit,))
    with jax.set_mesh(explicit), pytest.raises(ValueError, match="axis_types"):
        lattice.flex(model, bases, device_mesh=explicit)
    with pytest.raises(ValueError, match="batch of models"):
        lattice.flex(jax.tree.map(lambda x: x[None], model), bases)
    monkeypatch.setattr(irjax._memory, "_device_memory", lambda _: 1000)
    with pytest.raises(MemoryError, match=r"4 k-points need about .* coarser mesh"):
        lattice.flex(model, bases)
