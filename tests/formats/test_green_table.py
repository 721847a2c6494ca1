import numpy as np
import pytest
from hypothesis import given

from irjax.formats import green_table
from irjax.formats.text import FormatError
from tests.support.spellings import blank, number_style, one_of, saved, seeds

BETA, N = 12.5, np.arange(1, 40, 2)
TAU, NU = np.linspace(0, BETA, 31), np.pi * N / BETA
G_TAU, G_IW = -np.exp(-0.1 * TAU) / (1 + np.exp(-0.1 * BETA)), 1 / (1j * NU - 0.1)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("green") / "g.dat"

    def read(table, statistics="F", header="", rng=None, beta=BETA, **options):
        rng = rng or np.random.default_rng(0)
        number, gap = number_style(rng), one_of(rng, blank(rng), ",", ";")
        rows = [gap.join(map(number, row)) for row in zip(*table, strict=True)]
        path.write_bytes(saved(rng, [header.replace(" ", gap), *rows], comments=False))
        return green_table.read(path, beta, statistics, **options)

    return read


@given(seeds)
def test_any_layout_of_times_reads_back(read, seed):
    rng, errors = np.random.default_rng(seed), 1e-4 * (1 + TAU)
    count, more = (
        one_of(rng, [], [np.arange(31)]),
        one_of(rng, [], [errors], [0 * TAU, errors]),
    )
    found = read([*count, TAU.round(4), G_TAU, *more], rng=rng)
    assert np.allclose([found.tau, found.values], [TAU, G_TAU], 0, 1e-14)
    assert np.array_equal(found.errors, [errors]) if more else found.errors is None


@given(seeds)
def test_any_layout_of_frequencies_reads_back(read, seed):
    rng, a, b = np.random.default_rng(seed), 1e-4 * NU, 2e-4 * NU
    header, columns, errors = one_of(
        rng,
        ("wn ReG ImG", [G_IW.real, G_IW.imag], None),
        ("wn Delta_re Delta_im", [G_IW.real, G_IW.imag], None),
        ("nu Re Im error", [G_IW.real, G_IW.imag, a], [a]),
        ("w ReG ImG errRe errIm", [G_IW.real, G_IW.imag, a, b], [a, b]),
        ("w ReG dReG ImG dImG", [G_IW.real, a, G_IW.imag, b], [a, b]),
    )
    found = read(
        [NU.round(4), *columns], header=one_of(rng, header, "#" + header, ""), rng=rng
    )
    assert np.array_equal([found.n, found.values], [N, G_IW])
    assert np.array_equal(found.errors, errors)


def test_a_real_susceptibility_with_errors_and_chosen_columns(read):
    nu = NU - NU[0]
    found = read([nu, 1 / (1 + nu**2), 1e-3 + 0 * nu], "B")
    assert (found.values.dtype, found.errors[0, 0]) == (float, 1e-3)
    assert np.array_equal(read([TAU, G_TAU, G_TAU[::-1]], columns=[3]).values, G_TAU[::-1])
    assert np.array_equal(read([NU, G_IW.imag, G_IW.real], header="wn ImG ReG").values, G_IW)
    assert len(read([TAU, G_TAU], header="31").tau) == 31
    whole = read([np.arange(31), G_TAU, 1e-4 + 0 * TAU], header="tau G_imp err", beta=30.0)
    assert whole.errors.shape == (1, 31)
    with pytest.warns(RuntimeWarning, match="a step short"):
        read([TAU[:-1], G_TAU[:-1]])
    assert np.array_equal(read([N // 2, G_IW.real, G_IW.imag], axis="index").n, N)
    assert np.allclose(read([np.arange(31), G_TAU], axis="slice").tau, TAU)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ([TAU, G_TAU], {"beta": 20.0}, "Check β"),
        ([TAU, G_TAU], {"beta": 10.0, "axis": "tau"}, "beyond β"),
        ([TAU, G_TAU], {"header": "#beta=13"}, "header says"),
        ([TAU, G_TAU, G_TAU[::-1]], {}, "--columns"),
        ([TAU, -G_TAU, -G_TAU[::-1]], {}, "--columns"),
        ([TAU, G_TAU], {"columns": [3]}, "columns 2 to 2"),
        ([NU, G_IW.real, G_IW.imag], {"statistics": "B"}, "fermionic frequencies"),
        ([NU, G_IW.real, G_IW.imag], {"beta": 12.6}, "Check β"),
        ([N // 2, G_IW.real, G_IW.imag], {"beta": 19.0}, "--axis"),
    ],
)
def test_faults(read, columns, options, message):
    with pytest.raises(FormatError, match=message):
        read(columns, **options)
