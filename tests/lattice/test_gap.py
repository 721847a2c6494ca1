import jax
import numpy as np
import pytest

import irjax
from irjax import lattice
from irjax.lattice import Hubbard, linearised_gap
from tests.support.lattices import PlainSums, shared_bases, square
from tests.support.transformations import assert_close

pytestmark = pytest.mark.usefixtures("unoptimised")


def test_flex_table():
    """From the FLEX program of the sparse-ir tutorial, by N. Witt. See also the command."""
    result = lattice.flex(
        square(64, filling=0.85), irjax.FiniteTempBasisSet(20.0, 40.0, 1e-10)
    )
    gap = linearised_gap(result, "d")
    found = [result.mu, result.stoner, gap.eigenvalue]
    assert found == pytest.approx([-0.67859721, 0.97161096, 0.70031664], abs=2e-8)
    delta = np.asarray(gap.gap_iw)
    assert np.array_equal(delta.swapaxes(1, 2), -delta)
    assert not delta.imag.any()
    assert delta.real.max() == pytest.approx(1)


def flex_pairing(u, chi0, channel):
    spin, charge = chi0 / (1 - u * chi0), chi0 / (1 + u * chi0)
    return u**2 * (3 * spin - charge if channel == "singlet" else -spin - charge) / 2


@pytest.mark.parametrize(
    ("method", "u"), [("flex", 2.0), ("flex", -1.0), ("gw", -0.2), ("gf2", 2.0)]
)
def test_dense_kernel_without_inversion_symmetry(method, u):
    k, bases = 2 * np.pi * np.arange(5) / 5, shared_bases(4.0)
    v = -0.6 * np.cos(k) if method == "gw" else None
    model = Hubbard(-2 * np.cos(k) + 0.1 * np.sin(2 * k), u, filling=0.8, v=v)
    result = getattr(lattice, method)(model, bases)
    plain = PlainSums(result, bases)
    for channel, pauli in (("singlet", 1), ("triplet", -1)):
        constant, retarded = u, pauli * u**2 * plain.chi0
        if method == "flex":
            retarded = flex_pairing(u, plain.chi0, channel)
        if method == "gw":
            constant = u + v
            retarded = constant / (1 + 2 * constant * plain.chi0) - constant
        spectrum = plain.gap_eigenvalues(constant, retarded, pauli)
        gap = linearised_gap(result, channel=channel)
        assert gap.eigenvalue == pytest.approx(spectrum[-1], abs=1e-8)
        if u > 0 and channel == "singlet":  # the largest in magnitude is another
            assert -spectrum[0].real > 2 * gap.eigenvalue > 0
        delta = np.asarray(gap.gap_iw)
        assert_close(delta[:, plain.minus[0]].conj(), pauli * delta, 1e-14)
    with pytest.raises(ValueError, match="lacks the symmetry 's'"):
        linearised_gap(result, "s")


def test_constant_attraction_gives_the_bcs_eigenvalue():
    u, beta = -1e-5, 4.0
    xi = -2 * np.cos(2 * np.pi * np.arange(5) / 5) + 0.3
    result = lattice.gf2(Hubbard(xi, u, 0.0), shared_bases(beta))
    gap = linearised_gap(result, "s")
    assert gap.eigenvalue == pytest.approx(
        -u * np.mean(np.tanh(beta * xi / 2) / (2 * xi)), 1e-4
    )
    assert np.asarray(gap.gap_iw) == pytest.approx(1, abs=1e-4)


@pytest.fixture(scope="module")
def solution():
    return lattice.flex(square(4, 3.0, -0.2, filling=0.8), shared_bases(3.0))


@pytest.mark.parametrize(
    ("symmetry", "channel", "signs"),
    [
        ("s", None, (1, 1, 1)),
        ("d", None, (1, 1, -1)),
        ("s", "triplet", (1, 1, 1)),
        ("dxy", None, (-1, -1, 1)),
        ("px", None, (-1, 1, 0)),
        ([([[-1, 0], [0, 1]], 1), ([[1, 0], [0, -1]], -1)], "singlet", (1, -1, 0)),
    ],
)
def test_symmetries(solution, symmetry, channel, signs):
    points, flip, projector = np.arange(16).reshape(4, 4), [0, 3, 2, 1], np.eye(16)
    for image, sign in zip((points[flip], points[:, flip], points.T), signs, strict=True):
        projector = (
            projector @ (np.eye(16) + sign * np.eye(16)[image.ravel()]) / (1 + sign**2)
        )
    pairing = channel or ("singlet" if signs[0] == signs[1] else "triplet")
    plain = PlainSums(solution, shared_bases(3.0))
    retarded, pauli = flex_pairing(3.0, plain.chi0, pairing), 1 - 2 * (pairing == "triplet")
    expected = plain.gap_eigenvalues(3.0, retarded, pauli, projector)[-1]
    gap = linearised_gap(solution, symmetry, channel=channel)
    assert gap.eigenvalue == pytest.approx(expected, abs=1e-8)
    delta = np.asarray(gap.gap_iw).reshape(-1, 16)
    assert_close(delta @ projector, delta, 1e-14)


@pytest.mark.parametrize(
    ("symmetry", "options", "message"),
    [
        ("f", {}, "The names are s, d"),
        ("pz", {}, "no pz wave"),
        ("g", {}, "every k is a node"),
        ("d", {"channel": "both"}, "singlet"),
        (np.ones((4, 4)), {}, "list of pairs"),
        ([([[2, 0], [0, 1]], 1)], {}, "determinant"),
        ([([[1, 1], [0, 1]], 1)], {}, "point group"),
        ([([[0, -1], [1, -1]], -1)], {}, "contradict"),
    ],
)
def test_bad_requests(solution, symmetry, options, message):
    with pytest.raises(ValueError, match=message):
        linearised_gap(solution, symmetry, **options)


def test_failures_are_reported(solution):
    with pytest.warns(RuntimeWarning, match="residual of the eigenvalue"):
        assert not linearised_gap(solution, "d", max_iterations=3).converged
    with pytest.warns(RuntimeWarning, match="Raise max_iterations"):
        failed = lattice.flex(solution.model, shared_bases(3.0), mixing=1e-30)
    with pytest.warns(RuntimeWarning, match="solution that enters"):
        assert not linearised_gap(failed, "d").converged
    with pytest.raises(ValueError, match="batch of results"):
        linearised_gap(jax.tree.map(lambda x: x[None], solution))


def test_loose_tolerance_still_finds_the_leading_eigenvalue():
    """In a dilute band, λ is tiny beside the eigenvalue of the repulsive U."""
    for u, filling in ((1.0, 0.85), (4.0, 0.05), (2.0, 1e-3)):
        result = lattice.flex(square(4, u, filling=filling), shared_bases(3.0))
        plain = PlainSums(result, shared_bases(3.0))
        exact = plain.gap_eigenvalues(u, flex_pairing(u, plain.chi0, "singlet"), 1)[-1]
        assert linearised_gap(result, tol=1e-2).eigenvalue == pytest.approx(exact, rel=0.03)


def test_no_interaction_gives_zero():
    result = lattice.flex(square(4, 0.0, filling=0.8), shared_bases(3.0))
    assert linearised_gap(result, "d").eigenvalue == 0
