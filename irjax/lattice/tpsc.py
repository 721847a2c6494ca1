"""The two-particle self-consistent theory of Vilk and Tremblay, for one band."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax

from irjax._arrays import is_traced, rounding_of, xp
from irjax._checks import inspected, require_type
from irjax._derivatives import differentiable_if
from irjax._pytree import pytree
from irjax._warnings import warn
from irjax.engine.dyson import free_mu, green_at
from irjax.engine.outcome import Outcome, diagnosis_of, shared_fields
from irjax.engine.problem import WINDOW_ADVICE, Green, Problem, SelfEnergy
from irjax.fitting.diagnosis import has_decayed, in_basis, window_fault
from irjax.iterative.convergence import Convergence
from irjax.iterative.implicit import root_at_zero
from irjax.iterative.iteration import Settings
from irjax.iterative.root import Probe, find_root
from irjax.lattice.diagrams import diagrams_of
from irjax.lattice.hubbard import Hubbard
from irjax.lattice.models import checked_grid, problem_of, require_room
from irjax.lattice.result import Result
from irjax.linalg import host
from irjax.sampling.basis_set import FiniteTempBasisSet
from irjax.sampling.half_axis import HalfAxis

_COPIES = 12


@pytree
class TpscResult(Result):
    """A `Result` whose χ are those of the free G with the two vertices below.

    Its `stoner` is `u_spin` times the largest χ₀(q, 0), and always below one. Its G and μ
    have the self-energy that these χ give. Its `energy` is the kinetic one of that G, plus U
    times the double occupancy.

    Attributes:
        u_spin, u_charge: The vertices of χ_s = χ₀/(1 - U_s χ₀) and χ_c = χ₀/(1 + U_c χ₀).
        double_occupancy: ⟨n↑ n↓⟩.
    """

    _shown = "u_spin", "u_charge", "double_occupancy", "converged"  # type: ignore[assignment]

    u_spin: Any = None
    u_charge: Any = None
    double_occupancy: Any = None


def tpsc(model: Hubbard, bases: FiniteTempBasisSet) -> TpscResult:
    """Find the vertices of spin and charge from their sum rules, and then Σ̃.

        2 T Σ_Ω mean χ_s = n - 2D,   2 T Σ_Ω mean χ_c = n + 2D - n²,   D = (U_s/U) n²/4
        Σ̃(r, τ) = (U/4) (3 U_s χ_s + U_c χ_c)(r, τ) G₀(r, τ)

    Above half filling, the third equation is that of the holes. The theory is for a
    repulsion up to about the bandwidth, and has no Mott insulator. It differentiates in the
    model, and in β through `bases.rescale`.
    """
    require_type(model, Hubbard, "TPSC is for one band: model must be a lattice.Hubbard")
    grid = checked_grid("tpsc", model, bases, None)
    require_room(model, grid, _COPIES, "TPSC")
    problem = "TPSC is for a repulsion, but U is negative. Use gf2 or flex."
    model = model._replace(u=inspected(model.u, lambda u: u >= 0, problem))
    light = grid.axis.size * model.dispersion.size <= host.HEAVY
    result: TpscResult = host.run_with_derivatives(_solved, model, grid.axis, light=light)
    result = in_basis(result, bases.basis_f)
    if not is_traced(result.converged) and not result.converged:
        fault = window_fault(result.diagnosis)
        unmet = "The sum rules or the count cannot be met. Raise the temperature."
        warn(f"Not converged. {f'{fault} {WINDOW_ADVICE}' if fault else unmet}")
    return result


class _FirstLevel(NamedTuple):
    filling: Any
    pairs: Any
    u_spin: Any
    u_charge: Any
    chi0: Any
    chi_spin: Any
    chi_charge: Any
    sigma: SelfEnergy
    residual: Any


def _first_level(problem: Problem, free: Green) -> _FirstLevel:
    diagrams: Any = diagrams_of(problem)
    g, n = diagrams.in_real_space(free.iw), 2 * problem.model.count_of(free.rho)[0]
    u, chi0, carriers = diagrams.u, diagrams.bubble(g), xp.where(n <= 1, n, 2 - n)

    def chi(vertex: Any) -> Any:
        return chi0 / (1 - vertex * chi0)

    def local(x: Any) -> Any:
        return 2 * problem.axis.bosons.matsubara_sum(x.reshape(len(x), -1).mean(axis=1))

    # U_s/U is 1/(S + e^-x), with the bare Stoner factor S. So no x is beyond the pole.
    stoner, unit = host.stop_gradient(u * chi0[0].real.max()), problem.model.unit

    def spin_rule(x: Any) -> Any:
        share = 1 / (stoner + xp.exp(-x))
        return local(chi(share * u)) - carriers + share * carriers**2 / 2

    x, spin_error = _root(spin_rule, 0 * unit, 1.0)
    share = 1 / (stoner + xp.exp(-x))
    pairs = share * carriers**2 / 4

    def charge_rule(y: Any) -> Any:
        return carriers + 2 * pairs - carriers**2 - local(chi(-unit * xp.sinh(y)))

    y, charge_error = _root(charge_rule, xp.arcsinh(u / unit), 1.0)
    u_spin, u_charge = share * u, unit * xp.sinh(y)
    chi_spin, chi_charge = chi(u_spin), chi(-u_charge)
    interaction = u / 4 * (3 * u_spin * chi_spin + u_charge * chi_charge)
    sigma = SelfEnergy(
        problem.model.h, diagrams.times_g(diagrams.grid.boson_to_rt(interaction), g)
    )
    found = u_spin, u_charge, chi0, chi_spin, chi_charge, sigma
    return _FirstLevel(n, pairs + (n - carriers) / 2, *found, spin_error + charge_error)


@host.staged
def _solved(model: Hubbard, axis: HalfAxis) -> TpscResult:
    problem = problem_of(model, axis, Settings(0.0), symmetric=False)
    band, blank = problem.model, problem.blank().sigma

    def at(mu: Any) -> _FirstLevel:
        return _first_level(problem, green_at(problem, blank, mu[None]))

    def excess(x: _FirstLevel, mu: Any) -> Any:
        return 2 * band.count_of(green_at(problem, x.sigma, mu[None]).rho)[0] - x.filling

    # G₀ and G hold the same electrons, each at its own μ.
    if band.count is None:
        mu: Any = model.mu
        free, miscount = _root(lambda x: -excess(at(x), mu), mu, band.unit)
        first = at(free)
    else:
        free = free_mu(problem, band.h, band.count)[0]
        first = at(free)
        mu, miscount = _root(lambda x: excess(first, x), free, band.unit)

    g = green_at(problem, first.sigma, mu[None])
    diagnosis, residual = (
        diagnosis_of(problem, g.iw, first.sigma.dynamic),
        first.residual + miscount,
    )
    converged = has_decayed(diagnosis) & (residual <= rounding_of(residual) ** 0.5)
    report = Convergence(converged, xp.array(1), residual[None])
    outcome = Outcome(report, diagnosis, xp.zeros(()), xp.array(True), xp.array(False))
    stoner = first.u_spin * first.chi0[0].real.max()
    values: Any = {
        "mu": mu,
        "filling": first.filling,
        "stoner": stoner,
        "energy": band.expectation(band.h, g.rho) + model.u * first.pairs,
        "g_iw": band.green_for_user(g.iw),
        "sigma_iw": band.green_for_user(first.sigma.dynamic),
        "chi0_iw": first.chi0,
        "chi_spin_iw": first.chi_spin,
        "chi_charge_iw": first.chi_charge,
        "u_spin": first.u_spin,
        "u_charge": first.u_charge,
        "double_occupancy": first.pairs,
    }
    return TpscResult(
        **shared_fields(problem, outcome),
        **jax.tree.map(partial(differentiable_if, converged), values),
        sigma_exchange=xp.zeros_like(model.dispersion),
        bosonic_frequencies=axis.bosons.frequencies,
        model=model,
        method="tpsc",
        _distance=1 - stoner,
        _scale=xp.ones_like(stoner),
    )


def _root(f: Callable[[Any], Any], start: Any, reach: Any) -> tuple[Any, Any]:
    """Of a rising function of order one, with its derivatives; and what is left of f."""

    def probe(x: Any) -> Probe:
        value = host.stop_gradient(f(x))
        return Probe(value, 0.1 / reach, xp.abs(value) <= 8 * rounding_of(value))

    x = host.stop_gradient(find_root(probe, *host.stop_gradient((start, reach)), 60))
    step = root_at_zero(lambda dx: f(x + dx[0])[None], xp.zeros(1, x.dtype))
    return x + step[0], xp.abs(host.stop_gradient(f(x)))
