"""Run the whole public API of sparse-ir 2.1.6 on it, irjax and irjax.compat, and compare.

pip install ".[bench]" && python benchmarks/compatibility.py

It fails if a result differs, or if sparse-ir has a public name, member or argument that is
not compared here, that irjax.compat lacks, or that irjax lacks and docs/sparse-ir.md omits.
"""

import inspect
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import sparse_ir

import irjax
import irjax.compat

BETA, WMAX, EPS = 5.0, 8.0, 1e-9
TAU, OMEGA = np.array([0.0, -0.0, 0.3, -1.7, 4.9, BETA]), np.array([-WMAX, -0.2, 0.0, 3.0])
TOLERANCE = 1e-11
# At the edges of their panels, both libraries lose up to three digits with each derivative.
DERIVATIVE_TOLERANCE = 1e-6
DIFFERENCES = (Path(__file__).parents[1] / "docs" / "sparse-ir.md").read_text(
    encoding="utf-8"
)

Checks = Iterator[tuple[str, Any]]


def members(label: str, x: Any, names: str) -> Checks:
    for name in names.split():
        yield f"{label}.{name}", getattr(x, name)


def frequencies(basis: Any) -> Any:
    return np.array([0, 2, -6, 400]) + (basis.statistics == "F")


def any_basis(label: str, basis: Any) -> Checks:
    yield from members(label, basis, "statistics beta wmax lambda_ size shape accuracy")
    yield from members(label, basis, "significance is_well_conditioned")
    yield f"{label}.u", basis.u(TAU)
    yield f"{label}.uhat", basis.uhat(frequencies(basis))
    yield from members(f"{label}.u", basis.u, "xmin xmax size shape")
    yield from members(f"{label}.uhat", basis.uhat, "zeta size shape")
    for options in ({}, {"use_positive_taus": False}):
        points = basis.default_tau_sampling_points(**options)
        yield f"{label}.default_tau_sampling_points", points
    for options in ({}, {"positive_only": True}):
        points = basis.default_matsubara_sampling_points(**options)
        yield f"{label}.default_matsubara_sampling_points", points


def ir_basis(label: str, basis: Any) -> Checks:
    yield from any_basis(label, basis)
    yield f"{label}.s", basis.s
    yield f"{label}.v", basis.v(OMEGA)
    yield f"{label}.kernel.lambda_", basis.kernel.lambda_
    yield f"{label}.sve_result.s", basis.sve_result.s[: basis.size]
    yield f"{label}.default_omega_sampling_points", basis.default_omega_sampling_points()
    yield f"{label}.rescale", basis.rescale(2 * BETA).u(1.0) * basis.rescale(2 * BETA).s
    yield f"{label}[:5]", basis[:5].u(1.0)
    for name, x in (("u", TAU), ("v", OMEGA)):
        functions = getattr(basis, name)
        yield (
            f"{label}.{name}[l]",
            [functions[3](x), *functions[1:4](x), *functions[[4, 2]](x)],
        )
        yield f"{label}.{name}.deriv", [functions.deriv()[2](x), functions[2].deriv(2)(x)]
        yield f"{label}.{name}.overlap", functions.overlap(np.cos)
        options = {"rtol": 1e-13, "return_error": True, "points": [1.0]}
        yield f"{label}.{name}.overlap", functions[1].overlap(np.exp, 0.5, 2.0, **options)[0]


def sampling(label: str, s: Any, g_l: Any) -> Checks:
    yield from members(label, s, "sampling_points cond")
    yield f"{label}.basis", s.basis.size
    yield f"{label}.evaluate", s.evaluate(g_l)
    yield f"{label}.fit", s.fit(s.evaluate(g_l.T, axis=1), axis=-1)


def samplings(sir: Any, basis: Any) -> Checks:
    g_l = np.random.default_rng(0).normal(size=(basis.size, 3))
    n = np.arange(-100, 100, 2) + (basis.statistics == "F")
    for options in (
        {},
        {"use_positive_taus": False},
        {"sampling_points": np.linspace(5, 0, 99)},
    ):
        s = sir.TauSampling(basis, **options)
        yield from sampling("TauSampling", s, (1 + 2j) * g_l)
        yield "TauSampling.tau", s.tau
    for options in ({}, {"positive_only": True}, {"sampling_points": n[::-1]}):
        s = sir.MatsubaraSampling(basis, **options)
        yield from sampling("MatsubaraSampling", s, g_l)
        yield from members("MatsubaraSampling", s, "wn positive_only")


def dlr(sir: Any, basis: Any) -> Checks:
    label, g_l = "DiscreteLehmannRepresentation", -basis.s * basis.v(0.5)
    for poles in (None, np.array([0.5, 0.0, -3.0])):
        d = sir.dlr.DiscreteLehmannRepresentation(basis, poles)
        yield from any_basis(label, d)
        yield f"{label}.sampling_points", d.sampling_points
        yield f"{label}.basis", d.basis.size
        yield f"{label}.to_IR", d.to_IR(np.eye(d.size), axis=1)
        # Rounding changes the coefficients themselves, so compare what they stand for.
        yield f"{label}.from_IR", d.from_IR(g_l) @ d.u(TAU)
        tau, wn = sir.TauSampling(d), sir.MatsubaraSampling(d)
        yield f"{label} in samplings", wn.evaluate(tau.fit(d.u[0](tau.tau)))


def augmented(sir: Any, basis: Any) -> Checks:
    aug = sir.augment
    kinds = [(aug.MatsubaraConst,)]
    if basis.statistics == "B":
        kinds.append((aug.TauConst, aug.TauLinear(BETA)))
        for kind in (aug.TauConst, aug.TauLinear, aug.MatsubaraConst):
            one, label = kind.create(basis), kind.__name__
            yield f"{label}.create", isinstance(one, sir.AbstractAugmentation)
            yield f"{label}()", kind(BETA, "B")(TAU)
            yield f"{label}.deriv", one.deriv(1)(TAU)
            yield f"{label}.hat", one.hat(frequencies(basis))
    for extras in kinds:
        a = aug.AugmentedBasis(basis, *extras)
        yield from any_basis("AugmentedBasis", a)
        yield "AugmentedBasis.basis", a.basis.size
        yield "AugmentedBasis[:5]", a[:5].uhat(frequencies(a))
        yield "AugmentedBasis.u.deriv", a.u.deriv()(TAU)
        yield "AugmentedBasis.u.ndim", a.u.ndim
    wn = sir.MatsubaraSampling(aug.AugmentedBasis(basis, aug.MatsubaraConst))
    yield from sampling("MatsubaraSampling", wn, np.eye(wn.basis.size))


def basis_set(sir: Any) -> Checks:
    label = "FiniteTempBasisSet"
    sve = sir.compute_sve(sir.LogisticKernel(BETA * WMAX), EPS)
    bases = sir.FiniteTempBasisSet(BETA, WMAX, EPS, sve_result=sve, use_positive_taus=False)
    yield from members(label, bases, "beta wmax lambda_ accuracy tau wn_f wn_b")
    yield f"{label}.sve_result", bases.sve_result.s[:5]
    yield f"{label}.rescale", bases.rescale(2 * BETA).wmax
    for kind in "fb":
        yield f"{label}.basis_{kind}", getattr(bases, f"basis_{kind}").uhat.zeta
        for name in (f"smpl_tau_{kind}", f"smpl_wn_{kind}"):
            yield (
                f"{label}.{name}",
                getattr(bases, name).evaluate(np.ones(bases.basis_f.size)),
            )


def everything(sir: Any) -> Checks:
    bose = sir.RegularizedBoseKernel(BETA * WMAX)
    for kernel in (sir.LogisticKernel(BETA * WMAX), bose):
        yield f"{type(kernel).__name__}.lambda_", kernel.lambda_
        for name in ("compute", "compute_sve", "SVEResult"):
            yield f"{name}.s", getattr(sir, name)(kernel, EPS, n_sv=7).s[:7]
    bases = sir.finite_temp_bases(BETA, WMAX, EPS)
    yield "finite_temp_bases", [isinstance(basis, sir.AbstractBasis) for basis in bases]
    yield "FiniteTempBasis(max_size)", sir.FiniteTempBasis("F", BETA, WMAX, max_size=4).s
    for basis in (*bases, sir.FiniteTempBasis("B", BETA, WMAX, EPS, kernel=bose)):
        yield from ir_basis("FiniteTempBasis", basis)
        yield from samplings(sir, basis)
        yield from dlr(sir, basis)
        yield from augmented(sir, basis)
    yield from basis_set(sir)


def agree(label: str, ours: Any, theirs: Any) -> bool:
    ours, theirs = np.asarray(ours), np.asarray(theirs)
    if ours.shape != theirs.shape or theirs.dtype.kind not in "fc":
        return np.array_equal(ours, theirs)
    scale = np.abs(np.nan_to_num(theirs)).max()
    tolerance = DERIVATIVE_TOLERANCE if label.endswith(".deriv") else TOLERANCE
    return np.allclose(ours, theirs, rtol=0, atol=tolerance * scale, equal_nan=True)


def parameters(function: Callable[..., Any]) -> list[str]:
    named = inspect.signature(function).parameters.values()
    return [p.name for p in named if p.kind != p.VAR_KEYWORD and p.name != "self"]


def gaps(library: Any, compared: set[str]) -> Iterator[str]:
    """What is public in sparse-ir, and absent from the library or from the comparison."""
    for name in sparse_ir.__all__:
        theirs = getattr(sparse_ir, name)
        if not hasattr(library, name):
            yield name
            continue
        if name.endswith("Function"):  # only a basis makes these, as its u and uhat
            continue
        pairs = [(name, getattr(library, name), theirs)]
        is_abstract = name.startswith("Abstract")
        for member in (m for m in dir(theirs) if not m.startswith("_")):
            label = f"{name}.{member}"
            if not (is_abstract or any(c.startswith(label) for c in compared)):
                yield label
            elif callable(getattr(theirs, member)):
                pairs.append((label, getattr(pairs[0][1], member), getattr(theirs, member)))
        for label, mine, other in pairs:
            yield from (
                f"{label}.{p}" for p in parameters(other) if p not in parameters(mine)
            )


def passes(library: Any, expected: list[tuple[str, Any]]) -> bool:
    failures = []
    for (label, ours), (_, theirs) in zip(everything(library), expected, strict=True):
        same_kind = not isinstance(theirs, np.ndarray) or (
            type(ours) is np.ndarray
            and np.can_cast(theirs.dtype, ours.dtype)
            and ours.flags.writeable
        )
        if not (agree(label, ours, theirs) and (library is irjax or same_kind)):
            failures.append(label)
    absent = list(gaps(library, {label for label, _ in expected}))
    known = DIFFERENCES if library is irjax else ""
    failures += [gap for gap in absent if f"`{gap.split('.')[-1]}`" not in known]
    print(f"{library.__name__}: {len(expected)} results compared.")
    print(f"Absent: {', '.join(absent) or 'nothing'}")
    print(f"FAILED: {', '.join(failures)}" if failures else "Passed.")
    return not failures


def main() -> int:
    warnings.simplefilter("ignore", DeprecationWarning)  # of RegularizedBoseKernel
    warnings.filterwarnings("ignore", ".*not its own mirror")
    expected = list(everything(sparse_ir))
    passed = passes(irjax.compat, expected)
    jax.config.update("jax_enable_x64", True)
    return not (passes(irjax, expected) and passed)


if __name__ == "__main__":
    sys.exit(main())
