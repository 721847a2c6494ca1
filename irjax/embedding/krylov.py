"""A large impurity at low temperature, on the host.

    G_ab(z) = Σ_m p_m ⟨m| c_a (z + E_m - H)⁻¹ c†_b + c†_b (z - E_m + H)⁻¹ c_a |m⟩

The sum is over the populated states. Each resolvent is as accurate as its weight needs.
"""

from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from irjax.embedding import fock, lanczos
from irjax.embedding.averages import Averages, Transitions, green_of, joined
from irjax.embedding.lanczos import Ritz
from irjax.embedding.sector import Sector
from irjax.embedding.thermal_states import CACHED, Ensemble, States
from irjax.linalg.host import in_threads


class Channel(NamedTuple):
    """Adding an electron to the states of a sector, or removing one."""

    states: States
    spin: int
    change: int
    share: float  # of the G that it adds to

    @property
    def axis(self) -> int:
        """Where that G is on the spin axis."""
        return self.spin % len(self.states.sector.h)

    def ladder(self, orbitals: int) -> Any:
        sector = self.states.sector
        return fock.ladder(sector.n, sector.counts, self.spin, self.change, orbitals)

    def target(self) -> Sector:
        return self.states.sector.beside(self.spin, self.change)

    def resolvents(
        self, target: Sector, ladder: Any, goals: Any, keep: bool
    ) -> Iterator[Ritz]:
        """For each state, with levels that are those of G."""
        states, orbitals = self.states, ladder.shape[0] // target.size
        numbers = CACHED // 4 if keep else max(CACHED, 4 * target.size)
        for part in lanczos.batches(len(goals), ladder.shape[0], numbers):
            start = np.ascontiguousarray((ladder @ states.vectors[:, part]).T)
            start, energies = start.reshape(-1, orbitals, target.size), states.energies[part]
            found = lanczos.resolvents(
                target, start, energies + np.pi * 1j, goals[part], keep
            )
            for ritz, energy in zip(found, energies, strict=True):
                yield ritz._replace(levels=self.change * (ritz.levels - energy))


def channels_of(ensemble: Ensemble) -> list[Channel]:
    """If the spins are alike G is their mean, which every member of a multiplet shares."""
    channels = []
    for states, spin, change in product(ensemble.states, (0, 1), (1, -1)):
        sector, share = states.sector, 1.0
        if len(sector.h) == 1:
            share = 1.0 - spin if sector.counts[0] == sector.counts[1] else 0.5
        if share and fock.exists(sector.n, fock.moved(sector.counts, spin, change)):
            channels.append(Channel(states, spin, change, share))
    return channels


def transitions(
    ensemble: Ensemble, orbitals: int, tol: float
) -> list[tuple[int, Transitions]]:
    """Those of the first orbitals, with their spin."""

    def of_channel(channel: Channel) -> tuple[int, Transitions]:
        weights, poles = channel.share * channel.states.weights, []
        ladder, goals = channel.ladder(orbitals), 1e-3 * tol / weights
        found = channel.resolvents(channel.target(), ladder, goals, keep=False)
        for weight, (levels, amplitudes, _) in zip(weights, found, strict=True):
            amplitudes = amplitudes if channel.change > 0 else amplitudes.conj()
            poles.append(Transitions(levels, weight**0.5 * amplitudes))
        return channel.axis, joined(poles)

    return in_threads(of_channel, channels_of(ensemble))


def averages(ensemble: Ensemble, nu: Any, tol: float) -> Averages:
    first = ensemble.states[0].sector
    poles = transitions(ensemble, len(first.v), tol)
    g = [sum(green_of(nu, x) for i, x in poles if i == spin) for spin in range(len(first.h))]
    energy, rho, pairs = 0.0, 0.0, 0.0
    for states in ensemble.states:
        x = states.vectors[:, : len(states.weights)]
        energy += states.weights @ states.energies[: x.shape[1]]
        of_sector = observed(states.sector, x, x * states.weights)
        rho, pairs = rho + of_sector[0], pairs + of_sector[1]
    return Averages(ensemble.log_z, energy, np.stack(g, axis=1), rho, pairs)


def observed(sector: Sector, x: Any, y: Any) -> tuple[Any, Any]:
    """ρ and the double occupancies of the Hermitian part of Σ |y⟩⟨x|."""
    hops = sector.hops(x, y)
    hops = hops.mean(axis=0, keepdims=True) if len(sector.h) == 1 else hops
    pairs = sector.double_occupancies() @ np.vecdot(x, y).real
    return (hops.mT + hops.conj()) / 2, pairs
