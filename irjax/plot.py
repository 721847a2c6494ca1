"""The plots that recur. Each draws on `ax`, or in a new figure, and returns the axes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from irjax._arrays import is_traced
from irjax._extras import import_extra
from irjax._units import HARTREE
from irjax.basis.abstract import AbstractBasis, require_basis
from irjax.basis.finite_temp import FiniteTempBasis
from irjax.solve.convergence import Convergence

__all__ = [
    "bands",
    "basis_functions",
    "coefficients",
    "convergence",
    "fermi_surface",
    "real_axis",
    "spectral_map",
    "spectrum",
]

_POINTS = 1001
_OF_REAL_AXIS = {
    "gap": r"$\Delta(\omega)$ (meV)",
    "z": r"$Z(\omega)$",
    "dos": r"$N_S(\omega)/N(0)$",
}
_DOS_IN_EDGES, _HIGHEST_DOS = 5, 5
_VALENCE_SHOWN, _CONDUCTION_SHOWN = 25, 10  # eV


def basis_functions(
    basis: AbstractBasis,
    orders: Sequence[int] | None = None,
    *,
    of: str = "u",
    ax: Any = None,
) -> Any:
    """U_l(τ), or V_l(ω) or Û_l(iν).

    Args:
        orders: The l to draw. The default is the first four.
        of: "u", "v" or "uhat". Of Û_l, the real part is solid and the imaginary one dashed.
    """
    require_basis(basis)
    _require_concrete(basis)
    if of not in ("u", "v", "uhat"):
        raise ValueError(f"of must be 'u', 'v' or 'uhat', got {of!r}.")
    if of == "v" and not isinstance(basis, FiniteTempBasis):
        raise ValueError("Only a FiniteTempBasis has functions of ω. Use 'u' or 'uhat'.")
    chosen = list(range(min(4, basis.size))) if orders is None else np.ravel(orders).tolist()
    x = _arguments(basis, of)
    functions = getattr(basis, of)[chosen]
    # In pieces that are small enough to need no compilation.
    curves = np.hstack([functions(piece) for piece in np.array_split(x, 8)])

    ax = _axes(ax)
    for l, curve in zip(chosen, curves, strict=True):
        parts = [(curve.real, "-"), (curve.imag, "--")]
        style: dict[str, Any] = {"label": f"$l$ = {l}"}
        for part, dashes in parts:
            if np.abs(part).max() > 1e-10 * np.abs(curve).max():
                style = {"color": ax.plot(x, part, dashes, **style)[0].get_color()}
    if of == "uhat":
        ax.set_xscale("symlog", linthresh=1)
        ax.set(xlabel=r"$n = \beta\nu/\pi$", ylabel=r"$\hat U_l(i\nu)$: Re solid, Im dashed")
    elif of == "u":
        ax.set(xlabel=r"$\tau$", ylabel=r"$U_l(\tau)$")
        if (basis.lambda_ or 0) > 1e3:  # the peaks at the ends would hide the rest
            ax.set_yscale("symlog", linthresh=10 ** np.round(-np.log10(basis.beta) / 2))
    else:
        ax.set(xlabel=r"$\omega$", ylabel=r"$V_l(\omega)$")
        if x[-1] * basis.beta > 100:
            ax.set_xscale("symlog", linthresh=10 ** np.round(np.log10(10 / basis.beta)))
            ax.locator_params(axis="x", numticks=7)
        elif ax.get_xscale() == "linear":
            ax.locator_params(axis="x", nbins=5)
    ax.legend()
    return ax


def coefficients(
    basis: AbstractBasis,
    coefficients: Any,
    axis: int = 0,
    *,
    label: str = "coefficients",
    ax: Any = None,
) -> Any:
    """|G_l|/max|G_l| beside S_l/S_0. If G fits in the basis, it falls at least as fast.

    Of the elements along the other axes, the largest is drawn for each l.
    """
    require_basis(basis)
    _require_concrete(basis, coefficients)
    sizes = np.abs(np.asarray(coefficients))
    if not -sizes.ndim <= axis < sizes.ndim or sizes.shape[axis] != basis.size:
        raise ValueError(
            f"Expected {basis.size} coefficients along axis {axis}, got shape "
            f"{sizes.shape}. Values on sampling points need sampling.fit first."
        )
    sizes = np.moveaxis(sizes, axis, 0).reshape(basis.size, -1).max(axis=1)
    largest = sizes[np.isfinite(sizes)].max(initial=0)

    ax, bound = _axes(ax), np.asarray(basis.significance)
    drawn = any(np.array_equal(line.get_ydata(), bound) for line in ax.lines)
    if bound.min() < 1 and not drawn:
        orders = np.arange(basis.size - len(bound), basis.size)  # after any augmentations
        ax.plot(orders, bound, "k-", linewidth=1, label="$S_l/S_0$")
    ax.plot(_positive(sizes) / (largest or 1), ".", label=label)
    ax.set(yscale="log", xlabel="$l$", ylabel="size, relative to the largest")
    ax.locator_params(axis="x", integer=True)
    ax.legend()
    return ax


def convergence(result: Convergence, *, label: str | None = None, ax: Any = None) -> Any:
    """The residual at each iteration, for the result of any iterative solver."""
    if not isinstance(result, Convergence):
        raise TypeError(
            "Expected the result of an iterative solver, such as fixed_point, got a "
            f"{type(result).__module__}.{type(result).__name__}."
        )
    _require_one(result)
    residuals = np.asarray(result.residuals)[: int(result.iterations)]
    if not result.converged:
        label = f"{label}, not converged" if label else "not converged"

    ax = _axes(ax)
    ax.plot(1 + np.arange(len(residuals)), _positive(residuals), ".-", label=label)
    ax.set(yscale="log", xlabel="iteration", ylabel="residual")
    ax.locator_params(axis="x", integer=True)
    if label:
        ax.legend()
    return ax


def real_axis(result: Any, *, of: str = "gap", ax: Any = None) -> Any:
    """A result of `eliashberg.real_axis`, with a colour for each band.

    Args:
        of: "gap" or "z", whose real part is solid and whose imaginary one is dashed; or
            "dos", the tunnelling density of states, with the view set around the gap.
    """
    from irjax.eliashberg import RealAxis  # the other plots need not wait for it

    if not isinstance(result, RealAxis):
        raise TypeError(
            f"Expected the result of eliashberg.real_axis, got a {type(result).__name__}."
        )
    _require_one(result)
    if of not in _OF_REAL_AXIS:
        raise ValueError(f"of must be 'gap', 'z' or 'dos', got {of!r}.")
    order = np.argsort(np.asarray(result.frequencies))
    omega = np.asarray(result.frequencies)[order]
    curves = np.asarray(getattr(result, of)).reshape(len(omega), -1)[order]

    ax = _axes(ax)
    for band, curve in enumerate(curves.T, 1):
        label = f"{float(result.temperature):.4g} K" + f", band {band}" * (
            curves.shape[1] > 1
        )
        label += "" if result.converged else ", not converged"
        (line,) = ax.plot(omega, curve.real, label=label)
        if of != "dos":
            ax.plot(omega, curve.imag, "--", color=line.get_color())
    parts = "" if of == "dos" else ": Re solid, Im dashed"
    ax.set(xlabel=r"$\omega$ (meV)", ylabel=_OF_REAL_AXIS[of] + parts)
    if of == "z":
        _hide_pole(ax)
    elif of == "dos":
        _show_gap(ax)
    ax.legend()
    return ax


def _hide_pole(ax: Any) -> None:
    """Thermal phonons give Im Z a pole at zero, which would flatten all the rest."""
    x, y = np.concatenate([line.get_xydata() for line in ax.lines]).T
    y = y[(np.abs(x) >= np.abs(x).max() / 50) & np.isfinite(y)]
    if len(y):
        ax.set_ylim(min(y.min(), 0) - 0.05 * y.max(), 1.1 * y.max())


def _show_gap(ax: Any) -> None:
    """For all the curves so far. Their peaks may be infinite, and their tails are long."""
    x, y = np.concatenate([line.get_xydata() for line in ax.lines]).T
    excess = np.nan_to_num(np.abs(y - 1))
    ax.set_ylim(0, np.clip(1.1 * np.nan_to_num(y).max(), 1.2, _HIGHEST_DOS))
    if excess.max() > 1e-4:
        end = _DOS_IN_EDGES * np.abs(x[excess >= min(excess.max(), 1) / 2]).max()
        if max(x.min(), -end) < min(x.max(), end):
            ax.set_xlim(max(x.min(), -end), min(x.max(), end))


def spectrum(
    omega: Any, values: Any, band: Any = None, *, label: str | None = None, ax: Any = None
) -> Any:
    """A(ω), or a density of states, with the `error_band` shaded."""
    _require_concrete(omega, values, band)
    omega, values = np.asarray(omega), np.asarray(values)
    if omega.ndim != 1 or values.shape != omega.shape:
        raise ValueError(
            f"values must be one number for each energy, got shape {values.shape}. Of a "
            "matrix, take an element or the trace."
        )
    ax = _axes(ax)
    (line,) = ax.plot(omega, values.real, label=label)
    if band is not None:
        low, high = (values.real + sign * np.real(band) for sign in (-1, 1))
        ax.fill_between(omega, low, high, color=line.get_color(), alpha=0.3, linewidth=0)
    ax.set(xlabel=r"$\omega$", ylabel=r"$A(\omega)$")
    if label:
        ax.legend()
    return ax


def spectral_map(
    k: Any, omega: Any, values: Any, corners: Sequence[str] | None = None, *, ax: Any = None
) -> Any:
    """A(k, ω) or Im χ(q, ω) along a `lattice.path`. `corners` names its ends and bends."""
    _require_concrete(k, omega, values)
    steps, values = np.diff(np.reshape(k, (len(k), -1)), axis=0), np.asarray(values)
    if values.shape != (len(k), len(omega)) or not len(steps):
        raise ValueError(f"values must be [momentum, energy], got shape {values.shape}.")
    lengths = np.linalg.norm(steps, axis=1)
    along = np.append(0, lengths.cumsum())
    turns = np.linalg.norm(np.diff(steps / lengths[:, None], axis=0), axis=1) > 1e-6
    marked = np.flatnonzero(np.r_[True, turns, True])
    if corners is None:
        points = np.reshape(k, (len(k), -1))[marked] / np.pi
        corners = [f"({', '.join(f'{x:.2g}' for x in point)})π" for point in points]
    if len(corners) != len(marked):
        raise ValueError(
            f"This path has {len(marked)} ends and bends. Give a name for each."
        )
    ax = _axes(ax)
    # A few sharp peaks would leave the rest dark.
    top = np.nanquantile(values, 0.995)
    image = ax.pcolormesh(along, omega, values.T, cmap="magma", vmax=top, rasterized=True)
    ax.figure.colorbar(image, extend="max")
    ax.set_xticks(along[marked], corners)
    ax.set(ylabel=r"$\omega$", xlim=along[[0, -1]])
    return ax


def bands(found: Any, *, label: str | None = None, ax: Any = None) -> Any:
    """A result of `crystal.bands` near its Fermi level, in eV. Its uncertainty is shaded."""
    from irjax.crystal import Bands  # the other plots need not wait for it

    if not isinstance(found, Bands):
        raise TypeError(
            f"Expected the result of crystal.bands, got a {type(found).__name__}."
        )
    shape = -1, *found.energies.shape[-2:]
    energies = HARTREE * (found.energies - found.fermi_level).reshape(shape)
    errors, ax = HARTREE * found.uncertainties.reshape(shape), _axes(ax)
    names = [label] if len(energies) == 1 else [f"{label or 'spin'} {x}" for x in "↑↓"]
    for name, curves, widths in zip(names, energies, errors, strict=True):
        colour = ax.plot(found.distances, curves[:, 0], label=name)[0].get_color()
        ax.plot(found.distances, curves[:, 1:], color=colour)
        for low, high in zip((curves - widths).T, (curves + widths).T, strict=True):
            ax.fill_between(found.distances, low, high, color=colour, alpha=0.2, linewidth=0)
    above = energies[energies > 0.5]
    top = (above.min() if above.size else 0) + _CONDUCTION_SHOWN
    shown = energies[(energies > -_VALENCE_SHOWN) & (energies < top)]
    ax.axhline(0, color="grey", linewidth=0.8)
    ax.set_xticks(found.corners, found.labels, parse_math=False)
    ax.grid(axis="x")
    ax.set(xlim=found.corners[[0, -1]], ylabel="$E - E_F$ (eV)")
    ax.set_ylim(shown.min(initial=0) - 1, shown.max(initial=0) + 1)
    if names[0]:
        ax.legend()
    return ax


def fermi_surface(values: Any, *, ax: Any = None) -> Any:
    """What `lattice.fermi_surface` gives in two dimensions, or one plane of it in three."""
    _require_concrete(values)
    if np.ndim(values) != 2:
        raise ValueError(
            "values must be [k_x, k_y]. In three dimensions, take values[:, :, 0]."
        )
    indices = [np.arange(-(n // 2), n // 2 + 1) for n in np.shape(values)]
    k = [2 * i / n for i, n in zip(indices, np.shape(values), strict=True)]
    ax, values = _axes(ax), np.asarray(values)[np.ix_(*indices)]
    ax.figure.colorbar(ax.pcolormesh(*k, values.T, cmap="magma", rasterized=True))
    ax.set(xlabel=r"$k_x/\pi$", ylabel=r"$k_y/\pi$", title="$A(k, 0)$", aspect="equal")
    return ax


def _arguments(basis: Any, of: str) -> Any:
    """They crowd where the functions vary fastest."""
    beta, x = float(basis.beta), np.linspace(-1, 1, _POINTS)
    scale = max(basis.lambda_ or basis.size**2, 1)
    if of == "uhat":
        n = np.unique(np.geomspace(1, 10 + scale, _POINTS).astype(np.int64)) - 1
        return 2 * n + (basis.statistics == "F")
    crowded = np.sinh(x * np.arcsinh(scale))
    crowded /= np.abs(crowded).max()
    if of == "v":
        return float(basis.wmax) * crowded
    half = beta / 2 * np.abs(crowded[_POINTS // 2 :])
    return np.concatenate([half, beta - half[-2::-1]])


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    return import_extra("matplotlib.pyplot", "Plotting").subplots(layout="constrained")[1]


def _positive(values: Any) -> Any:
    """A logarithmic axis has no place for an exact zero."""
    return np.where(values > 0, values, np.nan)


def _require_one(result: Convergence) -> None:
    _require_concrete(result)
    if np.ndim(result.iterations):
        raise ValueError(
            "This is a batch of results. Take one with jax.tree.map(lambda x: x[0], result)."
        )


def _require_concrete(*values: Any) -> None:
    if is_traced(*values):
        raise TypeError("A plot needs concrete values. Draw it outside jit, grad and vmap.")
