"""From the end of the loop to a result."""

from irjax.engine.outcome import Outcome
from irjax.engine.own_theory import NAME
from irjax.engine.problem import Green, Problem, Unknowns
from irjax.lattice.approximation import (
    Approximation,
    Susceptibilities,
    bare_susceptibility,
    stoner_factor,
)
from irjax.lattice.band import parts_of
from irjax.lattice.result import Result
from irjax.linalg.host import xp


def result_of(
    approximation: Approximation | None,
    problem: Problem,
    x: Unknowns,
    green: Green,
    outcome: Outcome,
) -> Result:
    """A user's theory has no `approximation`."""
    (band, grid), axis, report = parts_of(problem), problem.axis, outcome.report
    model, devices = band.hubbard, problem.devices
    g, n, fock, dynamic = map(band.as_scalars, (green.iw, green.rho, *x.sigma[:2]))
    chi0 = bare_susceptibility(grid, g)
    chi = Susceptibilities(chi0, chi0, chi0)
    if approximation is not None:
        chi = approximation.ladders(band, chi0, x.sigma.own)
    exchange = xp.zeros_like(fock) if model.v is None else fock - model.dispersion

    # Galitskii and Migdal's E/N = (1/N) Σ_k [(2ε + Σ_HF) n_k + T Σ_ν Σ̃G].
    uniform = band.uniform_shift(n.mean())
    static = (2 * model.dispersion + exchange + uniform) * n
    energy = xp.mean(static + axis.fermions.matsubara_sum(dynamic * g))

    g, dynamic, chi = devices.split((g, dynamic, chi), 1)
    return Result(
        report.converged,
        report.iterations,
        report.residuals,
        mu=green.mu[0],
        filling=2 * n.mean(),
        stoner=stoner_factor(band, chi0),
        energy=energy,
        frequencies=axis.fermions.frequencies,
        g_iw=g,
        sigma_iw=dynamic,
        sigma_exchange=devices.split(exchange, None),
        bosonic_frequencies=axis.bosons.frequencies,
        chi0_iw=chi.bare,
        chi_spin_iw=chi.spin,
        chi_charge_iw=chi.charge,
        diagnosis=outcome.diagnosis,
        beta=xp.asarray(axis.beta),
        model=devices.split(model, None),
        method=NAME if approximation is None else approximation.name,
        _devices=devices,
    )
