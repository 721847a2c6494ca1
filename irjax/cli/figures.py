"""What each command draws."""

from typing import Any

import numpy as np

from irjax import MatsubaraSampling, plot
from irjax._units import HARTREE
from irjax.cli.saving import panels
from irjax.kspace.paths import Path as Route

_NAMED_PAIRS = 10  # as many as there are colours
_BROADENING = 0.3  # eV
_FINE = 96  # points across the zone, for a Fermi surface


def draw_basis(basis: Any, path: str) -> None:
    with panels(path, 4) as (values, *functions):
        values.semilogy(basis.significance, ".")
        values.set(xlabel="$l$", ylabel="$S_l/S_0$")
        values.set_title(rf"$\beta$ = {basis.beta:g}, $\omega_{{max}}$ = {basis.wmax:g}")
        for ax, name in zip(functions, ("u", "v", "uhat"), strict=True):
            plot.basis_functions(basis, of=name, ax=ax)


def draw_molecule(result: Any, path: str) -> None:
    with panels(path, 2) as axes:
        draw_solution(axes, result, result.g_l, result.sigma_l)


def draw_crystal(result: Any, levels: Any, route: Any, path: str) -> None:
    from irjax.crystal.band_structure import bands_of

    if levels is None or route is None:
        return draw_molecule(result, path)
    with panels(path, 4) as (left, right, *axes):
        bands = bands_of(result, levels, route)
        window = plot.bands(bands, ax=left).get_ylim()
        omega = np.linspace(window[0], window[1], 800)
        dos = levels.density_of_states(
            bands.fermi_level + omega / HARTREE, _BROADENING / HARTREE
        )
        right.plot(np.asarray(dos) / HARTREE, omega)
        right.set(xlabel="states per eV and cell", ylabel=left.get_ylabel(), ylim=window)
        right.set_title(f"on the mesh, broadened by {_BROADENING:g} eV")
        gap, error = (HARTREE * float(x) for x in (levels.gap, levels.mesh_uncertainty))
        doubt = f" ± {error:.2f} from the mesh" * bool(np.isfinite(error))
        without = "no gap" if gap == 0 else "no known gap"
        left.set_title(f"gap in eV: {gap:.2f}{doubt}" if gap > 0 else without)
        draw_solution(axes, result, result.g_l, result.sigma_l)


def draw_hubbard(result: Any, gap: Any, path: str) -> None:
    wn, mesh = MatsubaraSampling(result.basis, positive_only=True), result.model.mesh
    g, sigma = np.asarray(result.g_iw), np.asarray(result.sigma_iw)
    if has_orbitals := g.ndim > 1 + len(mesh):
        g, sigma = (np.trace(x, axis1=-2, axis2=-1) for x in (g, sigma))
    unit = "eV" if has_orbitals else "$t$"
    with panels(path, 4) as axes:
        draw_solution(axes[:2], result, wn.fit(g), wn.fit(sigma))
        _over_the_zone(
            axes[2], result.chi_spin_iw[0].real, "q", rf"$\chi_s(q, 0)$ in 1/{unit}"
        )
        if gap is None or not gap.converged:
            title = rf"$-\mathrm{{Im}}\,\Sigma(k, i\pi T)$ in {unit}"
            _over_the_zone(axes[3], -sigma[0].imag, "k", title)
        else:
            _leading_gap(axes[3], result, gap, has_orbitals and len(mesh) > 1)


def draw_order(scan: list[Any], path: str) -> None:
    """The first of the results is that which was asked for."""
    first = scan[0]
    with panels(path, 4) as (left, right, *axes):
        plot.order_parameter(scan, ax=left)
        wn, g, sigma = (
            MatsubaraSampling(first.basis, positive_only=True),
            first.g_iw,
            first.sigma_iw,
        )
        draw_solution(axes, first, wn.fit(g), wn.fit(sigma))
        if not first.converged:
            return
        if first._order.name == "superconductor":
            gap = np.asarray(first.gap_iw)[0].real
            gap = (
                np.trace(gap, axis1=-2, axis2=-1)
                if gap.ndim > len(first.model.mesh)
                else gap
            )
            _over_the_zone(right, gap, "k", r"$\phi(k, i\pi T)$", "RdBu_r")
        else:
            _local_spectrum(right, first)


def _local_spectrum(ax: Any, result: Any) -> None:
    from irjax.embedding.results import DmftResult
    from irjax.embedding.spectra import local_spectra
    from irjax.lattice.spectra import local_spectrum

    is_local = isinstance(result, DmftResult)
    found = local_spectra(result, summed=True)[0] if is_local else local_spectrum(result)
    omega, a = np.asarray(found.omega), np.asarray(found.spectrum)
    plot.spectrum(omega, a / np.trapezoid(a, omega), ax=ax)
    reach = 1.1 * np.abs(omega[a > a.max() / 300]).max()
    ax.set(xlim=(-reach, reach), title=f"local spectrum at $T$ = {1 / float(result.beta):g}")


def _leading_gap(ax: Any, result: Any, gap: Any, on_surface: bool) -> None:
    from irjax.lattice import gap_in_bands

    mesh, eigenvalue = result.model.mesh, rf"$\lambda$ = {np.max(gap.eigenvalue):.4f}"
    finer = [max(n, _FINE) for n in mesh[:2]] + [*mesh[2:]] if on_surface else None
    levels, values = map(np.asarray, gap_in_bands(result, gap, finer))
    values, place = values[0] if gap.eigenvalue.ndim else values, ""
    if not on_surface:
        values = np.trace(values, axis1=-2, axis2=-1).real
        return _over_the_zone(
            ax, values, "k", rf"$\Delta(k, i\pi T)$, {eigenvalue}", "RdBu_r"
        )
    if len(mesh) == 3:  # the plane with the most of the gap on its Fermi surface
        crossed = sum(levels * np.roll(levels, 1, axis) < 0 for axis in (0, 1))
        plane = np.sum(
            crossed * np.abs(np.diagonal(values, 0, -2, -1).real), (0, 1, 3)
        ).argmax()
        levels, values = levels[:, :, plane], values[:, :, plane]
        place = rf", $k_z/\pi$ = {2 * plane / mesh[2]:.3g}"
    plot.gap(levels, values, ax=ax)
    ax.set_title(f"{ax.get_title()}\n{eigenvalue}{place}")


def draw_tc(found: Any, record: dict[str, Any], continued: Any, path: str) -> None:
    spectrum = found.state.model.spectrum
    slope, gaps = record.get("dtc_dalpha2f"), record.get("gap")
    with panels(path, 2 + bool(slope) + bool(gaps)) as axes:
        axes[0].plot(spectrum.frequencies, spectrum.alpha2f)
        axes[0].set(xlabel=r"$\omega$ (meV)", ylabel=r"$\alpha^2F(\omega)$")
        axes[0].set_title(rf"$\lambda$ = {record['lambda']:.3f}")
        _gap_against_frequency(axes[1], found)
        if slope:
            axes[2].plot(spectrum.frequencies, slope)
            axes[2].set_xlabel(r"$\omega$ (meV)")
            axes[2].set_ylabel(r"$\delta T_c/\delta\alpha^2F$ (K/meV)")
        if gaps:
            axes[-1].plot(*np.transpose([(r["temperature"], r["delta"]) for r in gaps]), "o")
            axes[-1].axvline(record["tc"], color="grey", linestyle=":")
            axes[-1].set(xlabel="$T$ (K)", ylabel=r"$\Delta(i\pi T)$ (meV)")
            axes[-1].set_xlim(left=0)
            axes[-1].update_datalim([(0, 0)])
            axes[-1].autoscale(axis="y")
            axes[-1].set_ylim(bottom=0)
        if continued is not None:
            row = _further_row(axes, 3)
            for ax, name in zip(row, ("gap", "z", "dos"), strict=True):
                plot.real_axis(continued, of=name, ax=ax)
            for ax in row[:2]:  # the rest is a smooth tail
                ax.set_xlim(0, np.asarray(continued.frequencies)[-1] / 2)
            if continued.converged and (edge := float(continued.gap_edge)) > 0:
                ratio = record["gap_ratio"]
                row[2].set_title(rf"edge at {edge:.4g} meV, $2\Delta/kT_c$ = {ratio:.3f}")


def draw_exchange(result: Any, max_distance: float | None, bands: Any, path: str) -> None:
    pairs, elements = result.pairs(max_distance), np.array(result.model.elements)
    kinds = np.array(["–".join(sorted(p)) for p in elements[[pairs.first, pairs.second]].T])
    with panels(path, 1 if bands is None else 2) as (ax, *others):
        if bands is not None:
            plot.magnons(bands, ax=others[0])
        ax.axhline(0, color="grey", linewidth=0.8)
        for kind in np.unique(kinds):
            chosen = kinds == kind
            points = np.c_[pairs.distance[chosen], 1000 * np.asarray(pairs.j)[chosen]]
            ax.plot(*np.unique(points.round(4), axis=0).T, "o", markersize=4, label=kind)
        ax.set(xlabel="distance (Å)", ylabel="$J$ (meV); positive is ferromagnetic")
        if 0 < len(set(kinds)) <= _NAMED_PAIRS:
            for text in ax.legend().get_texts():
                text.set_parse_math(False)  # the names come from the user's file


def _further_row(axes: Any, count: int) -> Any:
    """So many new axes, with the old ones in one row above them."""
    figure = axes[0].figure
    figure.set_size_inches(4.6 * max(len(axes), count), 7)
    upper, lower = figure.add_gridspec(2, 1)
    for ax, place in zip(axes, upper.subgridspec(1, len(axes)), strict=True):
        ax.set_subplotspec(place)
    return lower.subgridspec(1, count).subplots()


def draw_spectrum(record: dict[str, Any], path: str) -> None:
    with panels(path, 1) as (ax,):
        fits = record.get("orbitals", [record])
        for number, fit in enumerate(fits, 1):
            label = f"orbital {number}" if 1 < len(fits) <= _NAMED_PAIRS else None
            band = fit.get("error_band")
            plot.spectrum(record["omega"], fit["spectrum"], band, label=label, ax=ax)
        ax.set_title(record["method"] + ("" if record["converged"] else ", not converged"))


def draw_solution(axes: Any, result: Any, g_l: Any, sigma_l: Any) -> None:
    if getattr(result, "method", None) == "rpa":
        chi = np.asarray(result.chi_spin_iw).reshape(len(result.bosonic_frequencies), -1)
        axes[0].plot(result.bosonic_frequencies, chi.mean(axis=1).real, ".-")
        axes[0].set_xscale("symlog", linthresh=float(result.bosonic_frequencies[1]))
        axes[0].set(xlabel=r"$\Omega$", ylabel=r"local $\chi_s(i\Omega)$")
    elif getattr(result, "method", None) == "second-order":
        sigma = np.asarray(result.sigma_iw).reshape(len(result.frequencies), -1).mean(1)
        axes[0].semilogx(result.frequencies, sigma.imag, ".-")
        axes[0].set(xlabel=r"$\nu$", ylabel=r"mean $\mathrm{Im}\,\Sigma(i\nu)$")
    else:
        plot.convergence(result, ax=axes[0])
    plot.coefficients(result.basis, g_l, label="$G_l$", ax=axes[1])
    plot.coefficients(result.basis, sigma_l, label=r"$\Sigma_l$", ax=axes[1])


def _over_the_zone(
    ax: Any, values: Any, k: str, title: str, colours: str = "viridis"
) -> None:
    values = np.asarray(values)
    if values.ndim == 3:  # the plane of the peak
        plane = np.abs(values).max(axis=(0, 1)).argmax()
        title += rf", ${k}_z/\pi$ = {2 * plane / values.shape[2]:.3g}"
        values = values[:, :, plane]
    points = [np.linspace(0, 2, n + 1) for n in values.shape]
    values = np.pad(values, (0, 1), "wrap")
    if values.ndim == 1:
        ax.plot(points[0], values, ".-")
        ax.set(xlabel=rf"${k}/\pi$", ylabel=title)
        return
    ax.figure.colorbar(ax.pcolormesh(*points, values.T, cmap=colours, rasterized=True))
    ax.set(xlabel=rf"${k}_x/\pi$", ylabel=rf"${k}_y/\pi$", title=title, aspect="equal")


def _gap_against_frequency(ax: Any, found: Any) -> None:
    ax.set(
        xscale="log",
        xlabel=r"$\omega_n$ (meV)",
        ylabel=r"$\Delta(i\omega_n)/\Delta(i\pi T)$",
    )
    if not found.converged:
        ax.set_title("not converged")
        return
    ax.axhline(0, color="grey", linewidth=0.8)
    ax.plot(found.gap.frequencies, found.gap.gap_iw, ".-")
    if found.superconducting:
        ax.set_title(f"at $T_c$ = {found.tc:.4g} K")
    else:
        ax.set_title(f"at {found.floor:g} K, still above any $T_c$")


def draw_along_route(
    ax: Any, route: Route, distances: Any, omega: Any, values: Any, quantile: float
) -> None:
    """values[momentum, ω], up to that quantile. A linear scale would hide the weak parts."""
    from matplotlib.colors import PowerNorm

    shades = PowerNorm(0.5, 0, np.quantile(values, quantile))
    image = ax.pcolormesh(
        distances, omega, values.T, cmap="magma", norm=shades, rasterized=True
    )
    ax.figure.colorbar(image, extend="max")
    ax.set_xticks(
        route.corners, route.labels, fontsize=None if len(route.labels[1]) < 4 else 7
    )
