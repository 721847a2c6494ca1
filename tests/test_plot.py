import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import irjax
from irjax import plot


@pytest.fixture(scope="module")
def basis():
    return irjax.FiniteTempBasis("F", 50.0, 4.0, 1e-10)


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.mark.parametrize("of", ["u", "v"])
def test_the_drawn_functions_are_orthonormal(basis, ax, of):
    assert plot.basis_functions(basis, [0, 2, 5], of=of, ax=ax) is ax
    x, y = ax.lines[0].get_xdata(), np.array([line.get_ydata() for line in ax.lines])
    assert np.trapezoid(y[:, None] * y, x) == pytest.approx(np.eye(3), abs=1e-3)
    plot.basis_functions(basis, [7], of=of, ax=ax)
    assert [text.get_text()[-1] for text in ax.get_legend().get_texts()] == list("0257")


def test_the_transform_of_a_constant(ax):
    plot.basis_functions(irjax.LegendreBasis("F", 2.0, 2), of="uhat", ax=ax)
    n, values = ax.lines[0].get_data()
    assert values == pytest.approx(2 / (np.pi * n))  # of 1/β
    assert [line.get_linestyle() for line in ax.lines] == ["--", "-"]


def test_coefficients_share_one_line_of_singular_values(basis, ax):
    decay = np.exp(-np.arange(basis.size))
    plot.coefficients(basis, np.array([[1j], [-3]]) * decay, axis=1, ax=ax)
    plot.coefficients(basis, np.zeros(basis.size), ax=ax)
    singular_values, first, zeros = (line.get_ydata() for line in ax.lines)
    assert singular_values == pytest.approx(np.asarray(basis.s / basis.s[0]))
    assert first == pytest.approx(decay)
    assert np.isnan(zeros).all()


def test_convergence_says_if_it_failed(ax):
    with pytest.warns(RuntimeWarning):
        result = irjax.fixed_point(lambda x: x / 2, 1.0, mixing_depth=0, max_iterations=3)
    plot.convergence(result, label="halving", ax=ax)
    assert ax.lines[0].get_xydata().tolist() == [[1, 0.5], [2, 0.25], [3, 0.125]]
    assert ax.get_legend().get_texts()[0].get_text() == "halving, not converged"
    with pytest.raises(ValueError, match="batch"):
        plot.convergence(jax.tree.map(lambda x: x[None], result), ax=ax)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda b: plot.basis_functions(b, of="w"), "'uhat'"),
        (lambda b: plot.basis_functions(irjax.LegendreBasis("F", 1, 3), of="v"), "Only"),
        (lambda b: plot.coefficients(b, np.ones(3)), "sampling.fit"),
        (lambda b: plot.coefficients(b, b.s, axis=1), "axis 1"),
        (lambda b: plot.convergence(jnp.ones(3)), "iterative solver"),
        (lambda b: jax.jit(plot.basis_functions)(b), "outside jit"),
    ],
)
def test_bad_input(basis, draw, message):
    with pytest.raises((TypeError, ValueError), match=message):
        draw(basis)


def test_a_missing_extra_is_named(basis, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"\[plot\]"):
        plot.basis_functions(basis)
