"""Dynamical mean-field theory."""

from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import jax
import numpy as np
from jax.tree_util import Partial

from irjax._arrays import real_dtype
from irjax._checks import finite_real, inspected, require_type, whole_number
from irjax.embedding import runs
from irjax.embedding.bands import DensityOfStates, is_symmetric
from irjax.embedding.exact import exact
from irjax.embedding.ipt import ipt
from irjax.embedding.local import (
    DOUBLE_COUNTINGS,
    Lattice,
    Local,
    local_model,
    site_sizes,
    spin_in,
    with_independent_blocks_apart,
)
from irjax.embedding.monte_carlo import Cthyb, sampled
from irjax.embedding.results import DmftResult, dmft_result
from irjax.embedding.solvers import Function
from irjax.embedding.starts import STARTS, start_on_branch
from irjax.embedding.theory import Embedded, embedded
from irjax.engine import driver
from irjax.engine.checkpoint import Checkpoint, from_values, saved_run
from irjax.engine.energy import StaticFlag
from irjax.engine.filling import require_one_model
from irjax.engine.spin import SPINOR, Spin
from irjax.iterative.iteration import Settings
from irjax.iterative.keywords import RunKeywords, shared_keywords
from irjax.lattice.hubbard import Hubbard
from irjax.lattice.multi_orbital import MultiOrbital
from irjax.lattice.order import Magnet, Ordering, checked_field, order_of
from irjax.lattice.seeds import collinear_field, exchange_fields
from irjax.linalg import host
from irjax.sampling.basis_set import FiniteTempBasisSet, require_bases
from irjax.sampling.half_axis import half_axis

_MIXING = 0.7
_NAMED: list[tuple[Any, Any]] = [
    ("exact", None),
    (exact, None),
    ("ipt", ipt),
    ("cthyb", Cthyb()),
]


@shared_keywords(mixing=None)
def dmft(
    model: Lattice,
    bases: FiniteTempBasisSet,
    *,
    bath: int | None = None,
    solver: Function | Cthyb | str | None = None,
    double_counting: Any = None,
    order: str | Magnet | None = None,
    field: Any = None,
    **keywords: Unpack[RunKeywords],
) -> DmftResult:
    """Solve DMFT: each site is an impurity, whose G is the lattice's local one.

    The result differentiates in `model`, in β through `bases.rescale`, and in
    whatever `solver` closes over.

    `start` may also be "metal", which is the default, or "insulator". The loop stays on its
    branch as long as that exists. The default `tol` is 1e-8; with 8 or more orbitals in an
    impurity it is 1e-6, and in single precision 1e-3. The default `mixing` is 0.7, and for
    Monte Carlo 1.

    Args:
        model: A `Bethe`, a `DensityOfStates`, a `lattice.Hubbard` or a `MultiOrbital`.
        bath: The levels for each interacting orbital. By default they begin at 5 for one
            orbital on a site, 2 for two or three, and 1 for more, and grow while that is
            cheap. If they stay too few for the answer to hold, it is not `converged`.
        solver: In place of exact diagonalisation, "cthyb" or a `Cthyb` for Monte Carlo;
            "ipt"; or a function `solver(site, bases)`. That returns Σ̃ like the `Site`'s
            hybridisation, and Hartree-Fock is added; or the static Σ and Σ̃ as a pair. In a
            direct call it may use NumPy, and may be noisy if `tol` is above its noise.
        double_counting: For a `MultiOrbital`: "fll", "amf", "held", "hartree-fock", "none",
            or a potential for all sites or for each. By default it is "none", or
            "hartree-fock" if the model has `hartree_fock=False`. It is the same for both
            spins.
        order, field: As for `lattice.hartree_fock`, but for magnets alone. The loop begins
            with strong moments, and ends at the paramagnet only if that is stable.
    """
    require_lattice(model)
    require_bases(bases, jax.tree.leaves(model)[0])
    solver = next((x for name, x in _NAMED if solver == name), solver)
    chose_bath = bath is None and solver is None
    ordering = _ordering(model, order, field)
    model = model if ordering is None else ordering.model
    if chose_bath and double_counting is None and ordering is None:
        model = with_independent_blocks_apart(model)
    sizes, spin = site_sizes(model), spin_in(model, ordering)
    local = local_model(
        model, ordering, *_double_counting(double_counting, model, len(sizes))
    )
    sizes *= len(local.sites) // len(sizes)
    levels = _levels(bath, solver, sizes, spin)
    if keywords["mixing"] is None:
        keywords["mixing"] = 1.0 if isinstance(solver, Cthyb) else _MIXING
    settings = replace(Settings.of(keywords), cautious=True)
    start, tol, checkpoint = keywords["start"], keywords["tol"], keywords["checkpoint"]
    saved = {} if checkpoint is None else saved_run(checkpoint)
    baths = getattr(start, "baths", ())
    flags = StaticFlag(not isinstance(model, MultiOrbital)), StaticFlag(solver is None)
    seed = ordering and _seed(*host.values_of((ordering, bases.beta)), spin)

    def prepare(levels: list[int], last: Any) -> tuple[driver.Job, Embedded]:
        # A bath that was too small may have left the branch, so a larger one begins anew.
        begin = start
        if start is None and saved:
            begin = saved["start"] if saved.get("start") in STARTS else last
        first, is_grown = start_on_branch(begin, local, seed, bases), last is not None
        goal = runs.default_tol(sizes, levels) if tol is None else tol
        problem = runs.problem_of(local, half_axis(bases.basis_f), settings, goal)
        solvers = [
            runs.solver_for(
                solver, x, spin.blocks, bases, goal, problem, first, only_if_cheap=is_grown
            )
            for x in local.sites
            if not isinstance(solver, Cthyb)
        ]
        memory = runs.first_memory(local.sites, levels, spin, baths)
        theory = embedded(None, local.sites, solvers, memory, None)
        return driver.Job(problem, first, Partial(dmft_result, *flags)), theory

    file = None
    if checkpoint is not None:
        file = partial(_checkpoint, checkpoint, model, local, solver is None, bases, start)
    if isinstance(solver, Cthyb):
        return sampled(solver, *prepare(levels, None), bases, file and partial(file, levels))
    if chose_bath:
        levels = runs.first_levels(sizes, levels, baths, saved, spin.rows)
    remedy = "" if spin == SPINOR else runs.MONTE_CARLO
    return runs.Run(prepare, file, bases, sizes, solver, chose_bath, remedy).solve(levels)


def require_lattice(model: Any) -> None:
    require_type(
        model,
        Lattice,
        "model must be an embedding.Bethe or DensityOfStates, or a lattice.Hubbard or "
        "MultiOrbital",
        "For a molecule or crystal, use seet.",
    )
    if isinstance(model, Hubbard) and model.v is not None:
        raise ValueError("DMFT takes only a local interaction. Leave v out of the model.")
    require_one_model(model)


def _ordering(model: Lattice, order: Any, field: Any) -> Ordering | None:
    if order is None and field is None:
        return None
    field = checked_field(field)
    if not isinstance(model, Hubbard | MultiOrbital):
        model = _with_sublattices(model, order, field)
    ordering = Ordering(model, field, order_of(order, field, model))
    if ordering.order.frame == "nambu":
        raise ValueError(
            "DMFT has no superconducting state, since its impurity conserves the electrons. "
            "Use lattice.gf2 or flex; or map an attractive model onto a magnet."
        )
    return ordering


def _with_sublattices(model: Any, order: Any, field: Any) -> Any:
    """A band without momenta knows only two orders."""
    is_neel = order == "antiferromagnet"
    if isinstance(order, Magnet) or (field is not None and (field.ndim or is_neel)):
        raise ValueError(
            "A band without momenta can be a ferromagnet, with one number as its field, or "
            "an antiferromagnet without a field. For more, use a lattice.Hubbard."
        )
    if is_neel and isinstance(model, DensityOfStates):
        dos = inspected(
            model.dos,
            is_symmetric,
            "Two sublattices make the density of states symmetric about its centre, which "
            "this one is not. For its antiferromagnet, use a lattice.Hubbard.",
            model.energies,
        )
        model = model._replace(dos=dos)
    return model


def _seed(ordering: Ordering, beta: Any, spin: Spin) -> Any:
    if spin == SPINOR:
        return host.run(exchange_fields, ordering, beta)[-2].static
    return host.run(collinear_field, ordering)


def first_bath(bath: Any, sizes: list[int]) -> list[int]:
    """The levels of each site."""
    if bath is None:
        return [size * {1: 5, 2: 2, 3: 2}.get(size, 1) for size in sizes]
    return [size * whole_number(bath, "bath", minimum=0) for size in sizes]


def _levels(bath: Any, solver: Any, sizes: list[int], spin: Spin) -> list[int]:
    if solver is not None:
        runs.require_no_bath(bath)
        return [0] * len(sizes)
    levels = first_bath(bath, sizes)
    runs.require_solvable(
        sizes, levels, spin == SPINOR, "" if spin == SPINOR else runs.MONTE_CARLO
    )
    return levels


def _double_counting(choice: Any, model: Lattice, sites: int) -> tuple[str, Any]:
    """A name, and a potential for each site."""
    zeros = np.zeros(sites, real_dtype())
    if choice is None:
        # The μ of a Hubbard model is measured from the Hartree shift.
        is_static = getattr(model, "hartree_fock", not isinstance(model, Hubbard))
        return "none" if is_static else "hartree-fock", zeros
    if not isinstance(model, MultiOrbital):
        raise ValueError("With one band, a double counting only shifts μ. Leave it out.")
    if isinstance(choice, str):
        if choice not in DOUBLE_COUNTINGS:
            raise ValueError(
                f"double_counting must be a number or one of {', '.join(DOUBLE_COUNTINGS)}; "
                f"got {choice!r}."
            )
        return choice, zeros
    shifts = finite_real(choice, "double_counting")
    if shifts.shape not in ((), (sites,)):
        raise ValueError(
            f"double_counting must be one number, or one for each of the {sites} sites."
        )
    return "none", zeros + shifts


@from_values
def _checkpoint(
    path: Any,
    model: Lattice,
    local: Local,
    is_exact: bool,
    bases: FiniteTempBasisSet,
    start: DmftResult | str | None,
    levels: list[int],
) -> Checkpoint:
    run: Any = {
        "model": type(model).__name__,
        "solver": "exact" if is_exact else "custom",
        "bath levels": levels,
        "double counting": local.double_counting,
        "mu": model.mu,
        "filling": model.filling,
    }

    def flat(tree: Any) -> Any:
        return np.concatenate([np.ravel(x) for x in jax.device_get(jax.tree.leaves(tree))])

    fingerprint = {
        "band": flat((local.h, local.band, local.shifts)),
        "interaction": flat([(site.orbitals, site.v) for site in local.sites]),
    }
    kind = "DMFT of spinors" if local.spin == SPINOR else "DMFT"
    if local.order is not None:
        kind += " with order"
        run |= {"wave vector": local.order.steps, "moments": str(local.order.pattern)}
    mark: Any = start
    if isinstance(start, DmftResult):
        g = np.asarray(start.g_iw)[0]
        mark = flat((g.real, g.imag)).tolist()
    return Checkpoint.of(path, kind, bases, run, fingerprint).begun_at(mark, STARTS[0])
