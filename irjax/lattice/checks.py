"""The checks that come before any calculation, and the grid on which it runs."""

import math
from typing import Any

from irjax._arrays import real_dtype
from irjax._devices import Devices
from irjax._memory import require_memory
from irjax.engine import own_theory
from irjax.fitting.diagnosis import is_in_basis
from irjax.lattice.grid import Grid
from irjax.lattice.hoppings import described
from irjax.lattice.hubbard import Hubbard
from irjax.lattice.result import Result
from irjax.sampling.half_axis import half_axis
from irjax.sampling.model_bases import require_bases


def require_hubbard(model: Any) -> None:
    if not isinstance(model, Hubbard):
        raise TypeError(
            f"model must be a lattice.Hubbard, got {type(model).__name__}. Make one with "
            "Hubbard(dispersion, u, mu) or Hubbard.from_hoppings."
        )


def checked_grid(method: str, model: Any, bases: Any, device_mesh: Any) -> Grid:
    require_hubbard(model)
    require_bases(bases, model.dispersion)
    if model.u.ndim:
        raise ValueError("This is a batch of models. Solve them with jax.vmap.")
    if model.v is not None and method not in ("gw", own_theory.NAME):
        raise ValueError(
            f"{method} takes only the on-site U, but the model has a V(q). Use lattice.gw, "
            "or leave v out."
        )
    devices, mesh = Devices.of(device_mesh), model.mesh
    if mesh[0] % devices.count:
        fitting = mesh[0] + -mesh[0] % devices.count
        raise ValueError(
            f"The k mesh {mesh} is split along its first axis, which {devices.count} "
            f"devices do not divide evenly. Use {fitting} points there, or fewer devices."
        )
    return Grid(half_axis(bases.basis_f, devices), mesh)


def require_usable_start(start: Any, bases: Any, grid: Grid) -> None:
    if not isinstance(start, Result):
        raise TypeError(f"start must be a lattice.Result, got {type(start).__name__}.")
    same_basis = is_in_basis(start.diagnosis, bases.basis_f)
    if not same_basis or start.g_iw.shape[1:] != grid.mesh:
        raise ValueError(
            "start must be one result on the same k mesh and the same bases. For another "
            "temperature, choose the bases at the largest beta and use bases.rescale(beta)."
        )


def require_room(grid: Grid, copies: float, purpose: str) -> None:
    """For so many arrays the size of G."""
    points = math.prod(grid.mesh)
    needed = copies * grid.axis.size * points * real_dtype().itemsize
    remedy = (
        "Use a coarser mesh, bases with a larger eps, a smaller mixing_depth, or more "
        "devices through device_mesh."
    )
    size = described(grid.mesh)
    require_memory(needed / grid.devices.count, size, f"for {purpose}", remedy, grid.devices)
