from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import irjax
from irjax import embedding, lattice
from tests.support.transformations import assert_close, central_difference
from tests.support.two_particle import hubbard, medium, square, star

pytestmark = [
    pytest.mark.usefixtures("unoptimised"),
    pytest.mark.filterwarnings("ignore:The bath is too small"),
]

ANDERSON = star(-1.3, [-0.9, 0.6], [0.7, 0.5]), 3.0, 8.0
DOPED = star(
    -0.891, [-2.454, -0.3908, 0.2959, 1.763, 7.602], [0.7916, 0.5742, 0.5996, 1.0986, 1.2533]
)


@cache
def solution(u=4.0, filling=0.85, beta=2.0, bath=3, t_prime=-0.2, side=4):
    model = hubbard(side, u, filling, t_prime)
    return embedding.dmft(model, model.choose_bases(beta), bath=bath)


def corners(chi):
    return np.diagonal(chi)[:: len(chi) // 2]


@pytest.mark.parametrize(
    ("channel", "m", "doped", "anderson"),
    [
        ("spin", 0, (1.08734944, 1.04494927), (0.3133936576, 1.3773511913)),
        ("charge", 0, (0.06712098, 0.07404581), (0.1057122583, 0.0936801951)),
        ("spin", 2, (-0.00000866, 0.42982262), (0.0693516484, 0.4608674443)),
    ],
)
def test_values_from_extrapolated_boxes(channel, m, doped, anderson):
    chi = embedding.susceptibility(medium(DOPED, 8.0, 10.0, square(32, -0.2)), channel, m)
    assert np.abs(corners(chi) - doped).max() < 2e-6
    sparse = embedding.bethe_salpeter(medium(*ANDERSON, square(32)), channel, m)
    assert np.abs(corners(sparse.chi) - anderson).max() < 1e-9


def test_the_error_of_the_sparse_equation_falls_exponentially():
    given = medium(*ANDERSON, square(4))
    *found, best = (
        embedding.bethe_salpeter(given, eps=x) for x in (1e-2, 1e-5, 1e-8, 1e-12)
    )
    for x in found:
        assert np.abs(x.chi - best.chi).max() < 1e3 * 10 ** (-0.35 * x.unknowns)
    assert found[0].unknowns < found[-1].unknowns < 32


@pytest.mark.parametrize("channel", ["spin", "charge"])
def test_the_static_value_is_the_derivative_in_a_field(channel):
    model, step = embedding.Bethe(3.0, mu=1.0), 1e-3
    bases = model.choose_bases(2.0)

    def half(x):
        if channel == "charge":
            return embedding.dmft(replace(model, mu=1 + x), bases, bath=4).filling / 2
        up, down = np.diag(embedding.dmft(model, bases, bath=4, field=x).density_matrix)
        return (up - down) / 2

    chi = embedding.susceptibility(embedding.dmft(model, bases, bath=4), channel)
    assert float(chi[0]) == pytest.approx(
        float(half(step) - half(-step)) / 2 / step, rel=2e-5
    )


def two_orbitals(u, mu=None, phase=1.0, **keywords):
    hoppings = {
        (0,): [[0.3, 0.2], [0.2, -0.3]],
        (1,): [[1, 0.4 * phase], [0.1, 0.6 * phase]],
    }
    interaction = lattice.kanamori(2, u, j=u / 6)
    return lattice.MultiOrbital.from_hoppings(hoppings, (6,), interaction, mu, **keywords)


@pytest.mark.parametrize("phase", [1.0, np.exp(0.7j)])
def test_two_orbitals_that_mix(phase):
    bases = two_orbitals(1.5, 1.0, phase).choose_bases(1.0)

    def solved(mu):
        return embedding.dmft(two_orbitals(1.5, mu, phase), bases, bath=1)

    slopes = (solved(1.01).occupations - solved(0.99).occupations) / 0.04
    chi = embedding.susceptibility(solved(1.0), "charge", by_orbital=True)
    assert_close(chi[0].sum(axis=1), slopes, 5e-3)


@pytest.mark.parametrize("channel", ["spin", "charge"])
def test_the_first_order_is_that_of_the_rpa(channel):
    """Without inversion or time reversal, so that χ is complex."""
    model = two_orbitals(0.02, phase=np.exp(0.7j), filling=1.5, hartree_fock=False)
    bases = model.choose_bases(1.0)
    rpa, m = lattice.rpa(model, bases), bases.wn_b[bases.wn_b >= 0][:2]
    full, bare = (lattice.orbital_susceptibility(rpa, x)[:2] for x in (channel, "bare"))
    result = embedding.dmft(model, bases, bath=1)
    chi = embedding.susceptibility(result, channel, m, by_orbital=True)
    for index in range(2):
        assert_close((chi - bare)[index], (full - bare)[index], 0.05)
    total = embedding.susceptibility(result, channel, [2, -2])
    assert_close(total, [chi[1].sum(axis=(1, 2)), chi[1].sum(axis=(1, 2)).conj()], 1e-9)


def test_two_sites_in_a_cell_fold_the_zone():
    inside, across = np.array([[0, 1.0], [1, 0]]), np.array([[0, 0], [1.0, 0]])
    chain = lattice.Hubbard.from_hoppings({(1,): 1.0}, (8,), 3.0, filling=0.8)
    doubled = lattice.MultiOrbital.from_hoppings(
        {(0,): inside, (1,): across},
        (4,),
        lattice.kanamori(1, 3.0),
        filling=1.6,
        sites=[[0], [1]],
    )
    bases = chain.choose_bases(2.0)
    one, two = (embedding.dmft(x, bases, bath=3) for x in (chain, doubled))
    plain = embedding.susceptibility(one, m=[0, 4])
    folded = embedding.susceptibility(two, m=[0, 4], by_orbital=True)[..., 0, 0]
    assert_close(folded, (plain[:, :4] + plain[:, 4:]) / 2, 1e-6)


def test_without_an_interaction_and_without_momenta():
    energies = np.linspace(-2, 2, 801)
    table = embedding.DensityOfStates(energies, np.sqrt(4 - energies**2), 2.0, filling=0.9)
    bases = table.choose_bases(2.0)
    of_table, of_bethe, free = (
        embedding.susceptibility(embedding.dmft(x, bases, bath=3), m=[0, 2])
        for x in (table, embedding.Bethe(2.0, filling=0.9), embedding.Bethe(0.0, mu=0.0))
    )
    assert_close(of_table, of_bethe, 1e-3)
    angles = np.pi * (np.arange(200) + 0.5) / 200
    x, weights = 2 * np.cos(angles), np.sin(angles) ** 2 / 100
    staggered = [weights @ (np.tanh(x) * 2 * x / (w**2 + 4 * x**2)) for w in (0, np.pi)]
    assert_close(
        free, [[weights @ (0.5 / np.cosh(x) ** 2), staggered[0]], [0, staggered[1]]], 1e-9
    )

    lopsided = replace(table, dos=table.dos * (3 + energies))
    chi = embedding.susceptibility(embedding.dmft(lopsided, bases, bath=2))
    assert np.isfinite(chi).tolist() == [True, False]


def test_any_momentum():
    fine, coarse = (medium(*ANDERSON[:2], 1.0, square(x)) for x in (24, 16))
    q = 2 * np.pi / 24 * np.array([[1, 5], [12, 12], [7, 0]])
    expected = np.asarray(embedding.susceptibility(fine))[[1, 12, 7], [5, 12, 0]]
    assert_close(embedding.susceptibility(coarse, q=q), expected, 1e-6)


def test_pairs_of_an_attraction_are_the_spins_of_a_repulsion():
    repulsive, attractive = (solution(u, 1.0, t_prime=0.0) for u in (4.0, -4.0))
    for m in 0, 2:
        spins = embedding.bethe_salpeter(repulsive, "spin", m)
        pairs = embedding.bethe_salpeter(attractive, "pairing", m)
        assert_close(pairs.chi, np.roll(spins.chi, 2, (0, 1)), 1e-6)
    assert float(pairs.eigenvalue) == pytest.approx(float(spins.eigenvalue), rel=1e-6)
    assert np.allclose([pairs.wave_vector, spins.wave_vector], [[0, 0], [np.pi] * 2])


def test_doped_pairs_have_the_pole_of_eta():
    """The staggered pair commutes with H, but for its energy U - 2μ."""
    result = solution(3.0, 0.7, bath=4, t_prime=0.0)
    energy = 3.0 - 2 * (result.mu + 1.5 * 0.7)
    for m in 0, 2, -4:
        chi = embedding.bethe_salpeter(result, "pairing", m).chi[2, 2]
        assert abs(chi - 0.3 / (energy - 1j * np.pi * m / 2)) < 1e-4


def test_the_vertex_of_another_solver():
    model = hubbard(4, 0.3, 0.85)
    bases = model.choose_bases(2.0)

    def hartree(site, bases):
        return 0 * site.hybridisation

    result = embedding.dmft(model, bases, solver=hartree)
    with pytest.raises(ValueError, match="vertex to bethe_salpeter"):
        embedding.susceptibility(result)
    rpa = lattice.rpa(model, bases)
    local = float(rpa.chi0_iw[0].real.mean())
    found = embedding.bethe_salpeter(result, vertex=lambda *_: -0.3 / (1 - 0.3 * local))
    assert_close(found.chi, rpa.chi_spin_iw[0].real, 1e-8)

    given, rng = medium(*ANDERSON, square(4)), np.random.default_rng(0)
    two = embedding.two_particle(given.impurities[0], bases.rescale(8.0))

    def noisy(channel, n, p, m):
        return two.vertex(channel, n, p, m) * (1 + 1e-3 * rng.normal(size=len(n)))

    rough = embedding.bethe_salpeter(given, vertex=noisy, eps=1e-3).chi
    assert_close(rough, embedding.bethe_salpeter(given).chi, 1e-2)


def test_beyond_an_instability_there_is_no_number():
    cold = solution(4.0, 1.0, 8.0, t_prime=0.0)
    for m in 0, 2:
        with pytest.raises(ValueError, match=r"unstable to spin order at q = \(1, 1\)π"):
            embedding.susceptibility(cold, m=m)
    with pytest.warns(RuntimeWarning, match="unstable"):
        ladder = embedding.bethe_salpeter(cold)
    assert ladder.eigenvalue > 1
    assert np.isnan(ladder.chi).all()
    assert (np.asarray(embedding.susceptibility(cold, "charge")) > 0).all()


@pytest.mark.parametrize(("u", "beta"), [(20.0, 40.0), (12.0, 25.0)])
def test_a_doped_mott_insulator_orders_where_chi_diverges(u, beta):
    """Its kernel has a complex pair until just before."""
    model = embedding.Bethe(u, filling=0.95)
    bases = model.choose_bases(beta, 1e-12)
    found = embedding.ordering_temperature(model, bases, bath=3)

    def at(share):
        there = bases.rescale(1 / (share * found.temperature))
        return embedding.dmft(model, there, bath=3, start=found.state)

    near, far = (1 / float(embedding.susceptibility(at(x))[1]) for x in (1.001, 1.002))
    assert far == pytest.approx(2 * near, rel=0.01)
    with pytest.raises(ValueError, match="unstable"):
        embedding.susceptibility(at(0.99))
    assert embedding.bethe_salpeter(at(1.02), eps=1e-7).chi[1] > 0
    with pytest.warns(RuntimeWarning, match="unstable"):
        embedding.bethe_salpeter(at(0.98), eps=1e-7)


def test_a_magnet_sets_in_at_the_ordering_temperature():
    model = embedding.Bethe(4.0, filling=1.0)
    bases = model.choose_bases(8.0)
    found = embedding.ordering_temperature(model, bases, bath=3)
    assert found.converged
    assert np.allclose(found.wave_vector, [np.pi])
    shares = np.array([0.995, 0.99])
    squares = [
        embedding.dmft(
            model,
            bases.rescale(1 / (x * found.temperature)),
            bath=3,
            order="antiferromagnet",
        ).order_parameter
        ** 2
        for x in shares
    ]
    assert np.roots(np.polyfit(shares, squares, 1))[0] == pytest.approx(1, abs=3e-4)
    with pytest.warns(RuntimeWarning, match="does not order above"):
        none = embedding.ordering_temperature(model, model.choose_bases(2.0), bath=2)
    assert none.converged
    assert np.isnan(none.temperature)


@pytest.mark.long
def test_the_neel_temperature_of_the_square_lattice():
    model = hubbard(32, 4.0, 1.0)
    found = embedding.ordering_temperature(model, model.choose_bases(5.0))
    assert float(found.temperature) == pytest.approx(0.23024, abs=1e-5)
    small, bases = hubbard(4, -4.0, 1.0), model.choose_bases(5.0)
    charge, pairs = (
        float(embedding.ordering_temperature(small, bases, x, bath=3).temperature)
        for x in ("charge", "pairing")
    )
    assert charge == pytest.approx(pairs, rel=1e-5)


@pytest.mark.long
def test_the_slope_of_the_ordering_temperature():
    bases = hubbard(4, 4.0, 1.0).choose_bases(5.0, 1e-11)

    def f(x):
        return embedding.ordering_temperature(
            hubbard(4, x[0], 1.0), bases, bath=2
        ).temperature

    x = np.array([4.0])
    assert_close(jax.grad(f)(x), central_difference(f, x, 0.05), 1e-5)
    assert_close(jax.jit(f)(x), f(x), 1e-6)


@pytest.mark.long
def test_derivatives_through_dmft():
    bases = hubbard(4, 3.0, 0.8).choose_bases(2.0, 1e-11)

    def f(x):
        model = hubbard(4, x[0], 0.8, x[1])
        result = embedding.dmft(model, bases.rescale(x[2]), bath=2, tol=1e-11)
        return embedding.susceptibility(result, m=[0, 2])[:, 2, 1] @ np.array([1, 3])

    x = np.array([3.0, -0.2, 1.5])
    assert_close(jax.grad(f)(x), central_difference(f, x, 1e-2), 1e-6)


@pytest.mark.long
@pytest.mark.parametrize("is_sparse", [False, True])
def test_under_jit_and_vmap(is_sparse):
    bases = irjax.FiniteTempBasisSet(2.0, 8.0, 1e-6)

    def f(x):
        impurity = embedding.Impurity(jnp.array([[-x[0] / 2, x[1]], [x[1], 0]]), x[0])
        given = embedding.Medium(impurity, x[2] * square(4), bases)
        if not is_sparse:
            return embedding.susceptibility(given)[2, 2]
        ladder = embedding.bethe_salpeter(given, eps=1e-7)
        return ladder.chi[2, 2] + ladder.eigenvalue

    points = np.array([[2.0, 1.0, 0.6], [0.0, 1.0, 0.6], [6.0, 1.0, 0.05]])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(f)))(points)
    assert_close(values[0], f(points[0]), 1e-6)
    assert_close(slopes[0], central_difference(f, points[0], 1e-2), 1e-5)
    if not is_sparse:  # the eigenvalue has a kink at U = 0
        assert_close(slopes[1], central_difference(f, points[1], 1e-2), 5e-2)
    assert np.isnan(values[2])


def test_the_structure_factor_has_the_weight_of_the_imaginary_axis():
    result, omega = solution(), np.linspace(-12, 16, 1401)
    s = np.asarray(lattice.structure_factor(result, [np.pi, np.pi / 2], omega))
    assert s.min() >= 0
    assert_close(s[:600][::-1], (s * np.exp(-2 * omega))[601:1201], 2e-2)
    static = np.trapezoid(s * 2 * np.sinc(1j * omega / np.pi).real * np.exp(-omega), omega)
    assert static == pytest.approx(float(embedding.susceptibility(result)[2, 1]), rel=5e-3)


def test_what_is_refused():
    result, model = solution(), hubbard(4, 4.0, 0.85)
    bases = model.choose_bases(1.0)
    with pytest.warns(RuntimeWarning):
        unfinished = embedding.dmft(model, bases, bath=2, max_iterations=1)
    for message, call in {
        "use bethe_salpeter": lambda: embedding.susceptibility(result, "pairing"),
        "must be even": lambda: embedding.susceptibility(result, m=1),
        "not converged": lambda: embedding.susceptibility(unfinished),
        "paramagnet": lambda: embedding.susceptibility(
            embedding.dmft(model, bases, bath=1, field=0.1, tol=1e-2)
        ),
        "bath=6 or less": lambda: embedding.susceptibility(
            medium(np.eye(8), 1.0, 1.0, square(2))
        ),
        "has none": lambda: embedding.susceptibility(medium(np.eye(1), 1.0, 1.0, square(2))),
        "negative": lambda: embedding.susceptibility(solution(8.0, 0.75, 10.0, 1, side=8)),
        "one value for each": lambda: embedding.bethe_salpeter(
            result, vertex=lambda *_: np.ones(3), eps=1e-2
        ),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match=r"embedding\.dmft"):
        embedding.susceptibility(lattice.rpa(hubbard(4, 1.0, 0.8), bases))


@pytest.mark.long
def test_a_spectrum_differentiates():
    bases = irjax.FiniteTempBasisSet(1.0, 32.0, 1e-9)

    def f(x):
        model = lattice.Hubbard.from_hoppings({(1,): 1.0}, (6,), x[0], filling=0.8)
        result = embedding.dmft(model, bases, bath=2, tol=1e-10)
        return lattice.structure_factor(result, np.pi, 2.0, accuracy=1e-3)

    x = np.array([2.0])
    assert_close(jax.grad(f)(x), central_difference(f, x, 1e-3), 1e-3)
    assert_close(jax.jit(f)(x), f(x), 2e-2)
