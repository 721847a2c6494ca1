"""What `irjax dmft` draws."""

from typing import Any

import numpy as np

from irjax import plot
from irjax.cli.figures import draw_along_route, draw_solution
from irjax.cli.saving import panels
from irjax.cli.susceptibility import draw_structure_factor
from irjax.embedding import DmftResult
from irjax.embedding.continued import continued
from irjax.embedding.spectra import green_at, local_green
from irjax.engine.fermi_level import of_levels
from irjax.kspace.mesh import at_momenta
from irjax.kspace.paths import Path
from irjax.linalg import host

_ENERGIES = 301
_NAMED = 10  # as many as there are colours
_BLUR = 1e-3  # of the window, or a sharp band would fall between the pixels


def draw_dmft(
    result: DmftResult, model: Any, route: Path | None, with_spin: bool, path: str
) -> None:
    unit = "eV" if result.sigma_iw.ndim > 1 else "$t$"
    with panels(path, 4 + (route is not None) + with_spin) as axes:
        draw_solution(axes[-2:], result, result.g_l, result.sigma_l)
        if not np.isfinite(result.residual):
            return
        sigma_at = continued(result)
        omega = _window(result, sigma_at)
        sigma = np.asarray(sigma_at(omega + 0j))
        _spectra(axes[-4], axes[-3], result, omega, sigma, unit)
        if route is not None:
            _bands(axes[0], result, model, route, omega, sigma)
        if with_spin:
            draw_structure_factor(axes[-5], result, route, np.ptp(omega) / 3, unit)


def _window(result: DmftResult, sigma_at: Any) -> Any:
    """Energies that hold the spectrum, and lie closest around μ."""
    omega = np.linspace(-0.5, 0.5, _ENERGIES) * float(result.basis.wmax)
    z = omega + 1j * (omega[1] - omega[0])
    mesh = (
        None
        if result._band is not None
        else np.minimum(np.asarray(result._levels).shape[:-2], 12).tolist()
    )
    a = -np.asarray(local_green(result, z, sigma_at(z), mesh)).imag.sum(axis=1)
    ends = 1.25 * np.append(
        omega[a > a.max() / 40], np.array([-10, 10]) / float(result.beta)
    )
    scale = np.ptp(ends) / 10
    low, high = np.arcsinh(ends.min() / scale), np.arcsinh(ends.max() / scale)
    return scale * np.sinh(np.linspace(low, high, _ENERGIES))


def _spectra(
    left: Any, right: Any, result: DmftResult, omega: Any, sigma: Any, unit: str
) -> None:
    spectra = -np.asarray(local_green(result, omega + 0j, sigma)).imag / np.pi
    sigma = np.diagonal(sigma, axis1=1, axis2=2)
    kind = "orbital" if result._spin is None else "spin orbital"
    for index, (a, values) in enumerate(zip(spectra.T, sigma.T, strict=True)):
        label = f"{kind} {index + 1}" if 1 < sigma.shape[1] <= _NAMED else None
        plot.spectrum(omega, a, label=label, ax=left)
        colour = right.plot(omega, values.imag)[0].get_color()
        right.plot(omega, values.real, "--", color=colour)
    left.set_title("local spectrum")
    right.set_title("imaginary part, and real part (dashed)")
    right.set_ylabel(rf"$\Sigma(\omega) - \Sigma(\infty)$ in {unit}")
    for ax in left, right:
        ax.set(xlim=omega[[0, -1]], xlabel=rf"$\omega$ in {unit}")


def _bands(
    ax: Any, result: DmftResult, model: Any, route: Path, omega: Any, sigma: Any
) -> None:
    k, h = 2 * np.pi * route.momenta[:, : len(model.mesh)], np.asarray(model.h)
    z = omega + 1j * _BLUR * np.ptp(omega)
    a = -np.asarray(green_at(result, k, z, sigma)).imag / np.pi
    draw_along_route(ax, route, route.distances, omega, a, 0.99)
    levels = np.linalg.eigvalsh(host.run(at_momenta, h[None], k)[:, 0])
    on_mesh = np.linalg.eigvalsh(h)
    count = on_mesh.size * float(result.filling) / (2 * len(result.occupations))
    mu = float(host.run(of_levels, on_mesh, result.beta, count))
    ax.plot(route.distances, levels - mu, "c", lw=0.7)
    ax.set(ylabel=r"$\omega$ in eV", ylim=omega[[0, -1]])
    ax.set_title(r"$A(k, \omega)$, and the bands of DFT")
