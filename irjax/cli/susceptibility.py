"""What `irjax dmft --susceptibility` adds."""

from typing import Any

import numpy as np

from irjax import embedding
from irjax._warnings import warn
from irjax.cli.figures import draw_along_route
from irjax.cli.output import in_flags, progress
from irjax.embedding.response.spectrum import continued
from irjax.embedding.response.stability import Unstable
from irjax.kspace.paths import Path
from irjax.lattice.spectra import with_bose_factor

_CHANNELS = "spin", "charge"
_MOMENTA, _ENERGIES = 61, 201


def susceptibility_record(result: embedding.DmftResult) -> dict[str, Any]:
    """A channel that is unstable has only its wave vector."""
    record = {}
    for channel in _CHANNELS:
        progress(f"susceptibility of the {channel}")
        try:
            chi = np.asarray(embedding.susceptibility(result, channel))
        except Unstable as error:
            warn(f"{error.fact} Raise the temperature.")
            values = dict.fromkeys(("uniform", "largest", "on_mesh"))
            found = {
                "stable": False,
                "wave_vector": np.asarray(error.wave_vector) / (2 * np.pi),
            }
        except ValueError as error:
            raise ValueError(in_flags(str(error))) from None
        else:
            index = np.unravel_index(np.argmax(chi >= np.nanmax(chi) - 1e-9), chi.shape)
            values = {"uniform": chi.flat[0], "largest": chi[index], "on_mesh": chi.tolist()}
            found = {"stable": True, "wave_vector": np.divide(index, chi.shape)}
        record[channel] = found | values | {"wave_vector": found["wave_vector"].tolist()}
    return record


def susceptibility_rows(record: dict[str, Any], has_momenta: bool) -> list[tuple[str, str]]:
    rows = []
    for channel, x in record.items():
        place = f"at q = ({', '.join(f'{y:.3g}' for y in x['wave_vector'])})"
        if not has_momenta:
            place = "staggered" if x["wave_vector"][0] else "uniform"
        if x["stable"]:
            rows.append((f"{channel} susceptibility, uniform", f"{x['uniform']:12.8f}"))
            rows.append(("and its largest value", f"{x['largest']:12.8f} {place}"))
        else:
            rows.append((f"{channel} susceptibility", f"none: unstable, {place}"))
    return rows


def draw_structure_factor(
    ax: Any, result: embedding.DmftResult, route: Path | None, reach: float, unit: str
) -> None:
    """Of the spin: along the route, or else the staggered one."""
    omega = np.linspace(-0.15, 1, _ENERGIES) * reach
    q = None
    if route is not None:
        chosen = np.linspace(0, len(route.momenta) - 1, _MOMENTA).round().astype(int)
        q = 2 * np.pi * route.momenta[chosen, : np.asarray(result._levels).ndim - 2]
    values = with_bose_factor(
        lambda x: -np.asarray(continued(result, q, x + 0j, "spin", None)).imag, result, omega
    )
    values, label = np.asarray(values).reshape(-1, len(omega)), rf"$\omega$ in {unit}"
    ax.set_title(r"$S(q, \omega)$ of the spin" + ", staggered" * (len(values) == 2))
    if route is None:
        ax.plot(omega, values[-1])
        ax.set(xlabel=label, xlim=omega[[0, -1]])
        return
    draw_along_route(ax, route, route.distances[chosen], omega, values, 0.995)
    ax.set(ylabel=label)
