import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import irjax
from irjax import embedding, lattice
from tests.support.transformations import assert_close, central_difference
from tests.support.two_particle import Fock, star

pytestmark = pytest.mark.usefixtures("unoptimised")

CHANNELS = "spin", "charge", "pairing"
ANDERSON = star(-1.3, [-0.9, 0.6], [0.7, 0.5])


def solved(h, u, beta):
    impurity = embedding.Impurity(h, u)
    return embedding.two_particle(impurity, impurity.choose_bases(beta, 1e-6))


def test_values_from_lehmann_sums():
    points = [1, 1, 3], [1, -1, -1], [0, 0, 2]
    atom, two = solved(star(-1.0), 2.0, 5.0), solved(ANDERSON, 3.0, 8.0)
    expected = [
        (atom.vertex("spin", *points), [-138.9340763438, -76.5225858873, -10.6457665822]),
        (atom.vertex("charge", *points), [138.9340763438, -48.3003950257, 10.6457665822]),
        (two.chi2("spin", [0, 2]), [2.2634943831, 0.1802177011]),
        (two.chi3("charge", 3, 2), 0.0691281857 + 0.0136690189j),
        (two.chi4("spin", 1, [1, -1], 0), [8.6934701873 - 2.8394603649j, 3.2913140581]),
    ]
    for found, values in expected:
        assert np.abs(found - np.array(values)).max() < 1e-9


odd, even = (st.integers(-3, 3).map(lambda x, r=r: 2 * x + r) for r in (1, 0))
numbers = st.sampled_from([0.0, 1e-9, 1e-5, 6e-4, 2e-3, 0.3, -0.8, 1.0])


@settings(max_examples=12)
@given(numbers, numbers, numbers, st.sampled_from([-2.0, 0.0, 3.0]), odd, odd, even)
def test_against_matrix_exponentials(level, energy, coupling, u, n, p, m):
    """Many of these have levels that are degenerate, or nearly so."""
    h = star(level - u / 2, [energy], [coupling * np.exp(0.4j)])
    two, slow = solved(h, u, 4.0), Fock(h, u, 4.0)
    assert abs(two.green(n) - slow.green(n)) < 1e-11
    for channel in CHANNELS:
        for w in {m, 0}:
            assert abs(two.chi2(channel, w) - slow.chi2(channel, w)) < 1e-10
            assert abs(two.chi3(channel, n, w) - slow.chi3(channel, n, w)) < 1e-10
        for point in (n, p, m), (n, n, m), (n, p, 0), (n, -n - m, m), (n, n, 0):
            assert abs(two.chi4(channel, *point) - slow.chi4(channel, *point)) < 1e-10


def test_a_bath_with_a_loop_and_a_flux():
    h = star(-0.7, [0.2, -0.4], [0.5, 0.6])
    h = h + 0.3j * (np.diag([0, 1], 1) - np.diag([0, 1], -1))
    two, slow = solved(h, 2.5, 3.0), Fock(h, 2.5, 3.0)
    for channel in CHANNELS:
        assert abs(two.chi4(channel, 1, 3, 0) - slow.chi4(channel, 1, 3, 0)) < 1e-10


@pytest.mark.parametrize("level", [-40.0, 40.0])
def test_a_full_or_an_empty_orbital(level):
    two, slow = solved(star(level), 1.0, 5.0), Fock(star(level), 1.0, 5.0)
    assert abs(two.chi2("pairing", 2) - slow.chi2("pairing", 2)) < 1e-12


def test_sparse_sums_lead_from_four_points_to_three_and_two():
    two, basis = solved(ANDERSON, 3.0, 8.0), irjax.FiniteTempBasis("F", 8.0, 16.0, 1e-12)
    outer, inner = (irjax.ShiftedSampling(basis, x) for x in ([0, 4], [0, 4, -3, 7]))
    assert abs(inner.sum(two.chi4("spin", 3, inner.wn, 4)) - two.chi3("spin", 3, 4)) < 1e-10
    assert abs(outer.sum(two.chi3("spin", outer.wn, 4)) - two.chi2("spin", 4)) < 1e-10


@pytest.mark.parametrize("beta", [1.0, 8.0, 60.0])
def test_the_vertex_holds_wherever_it_is_given(beta):
    """Without an interaction it is zero, so it shows its error."""
    two, n = solved(ANDERSON, 0.0, beta), 2 * np.geomspace(1, 1e6, 13).astype(int) + 1
    given = 0
    for point in (
        (a, s * b, m) for a in n for b in n[::3] for s, m in ((1, 0), (-1, 4), (1, a + 1))
    ):
        try:
            value = two.vertex("charge", *point)
        except ValueError:
            assert max(map(abs, point)) > 500
        else:
            given += 1
            assert beta * abs(value) < 1e-3, point
    assert 50 < given < 190
    assert abs(solved(ANDERSON, 3.0, beta).vertex("spin", 1001, -701, 300) + 3) < 0.3


@pytest.mark.long
def test_derivatives_where_a_change_splits_a_level():
    bases = embedding.Impurity(ANDERSON, 3.0).choose_bases(2.0, 1e-6)

    def f(x):
        h = jnp.diag(jnp.array([-1, x[0], 0])) + x[1] * (np.eye(3, k=1) + np.eye(3, k=-1))
        impurity = embedding.Impurity(h + 0.4 * (np.eye(3, k=2) + np.eye(3, k=-2)), 2 + x[2])
        two = embedding.two_particle(impurity, bases.rescale(2 + x[3]))
        return jnp.stack([two.vertex("spin", 1, 1, 0), two.chi3("pairing", 3, 2)]).real

    for x in np.zeros(4), np.array([0, 0, -2.0, 0]):
        assert_close(jax.jacfwd(f)(x), central_difference(f, x, 1e-3), 1e-6)
    value, slope = jax.jit(jax.value_and_grad(lambda x: f(x)[0]))(x + 0.1)
    assert_close(value, f(x + 0.1)[0], 1e-10)
    assert_close(slope, central_difference(f, x + 0.1, 1e-3)[0], 1e-6)
    with pytest.raises(NotImplementedError, match="second derivative"):
        jax.hessian(lambda x: f(x)[0])(x)


def test_bad_input():
    two, bases = solved(star(-1.0), 2.0, 5.0), irjax.FiniteTempBasisSet(1.0, 1.0, 1e-6)
    for message, call in {
        "must be odd": lambda: two.chi4("spin", 2, 1, 0),
        "must be even": lambda: two.chi2("spin", 1),
        "must be integers": lambda: two.chi3("spin", 0.6, 0),
        "channel": lambda: two.chi2("magnetic", 0),
        "not 8": lambda: embedding.two_particle(embedding.Impurity(np.eye(8), 1.0), bases),
        "one interacting": lambda: solved(np.eye(2), lattice.kanamori(2, 1.0), 1.0),
        "both spins": lambda: solved(np.ones((2, 1, 1)), 1.0, 1.0),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
    n = np.arange(1, 2e6, 2, dtype=int)
    with pytest.raises(MemoryError):
        two.chi4("spin", n[:, None], n, 0)

    def in_narrow_bases(u):
        return embedding.two_particle(embedding.Impurity(star(-9.0), u), bases).chi2(
            "spin", 0
        )

    assert np.isnan(jax.jit(in_narrow_bases)(18.0))
    assert float(in_narrow_bases(18.0)) == pytest.approx(0.5 / (1 + np.exp(-9)))
