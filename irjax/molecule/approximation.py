"""What a method supplies to the self-consistent loop."""

from collections.abc import Callable
from typing import NamedTuple

import jax

from irjax.molecule.interaction import Interaction
from irjax.sampling.half_axis import HalfAxis


class Sizes(NamedTuple):
    orbitals: int
    spins: int  # that are solved for
    integral_spins: int  # two if the spins have different orbitals
    channels: int  # the values of Q in the interaction
    times: int
    devices: int


class Approximation(NamedTuple):
    name: str
    # From V and G(τ) to Σ̃(τ), in the precision of its arguments.
    self_energy: Callable[[Interaction, HalfAxis, jax.Array], jax.Array]
    # From V, dV and Ĝ(iν) to the change of the Luttinger-Ward functional Φ̃ at fixed G.
    functional_change: Callable[[Interaction, Interaction, HalfAxis, jax.Array], jax.Array]
    # About how many numbers one evaluation holds on a device, and one with its derivative.
    workspace: Callable[[Sizes], tuple[float, float]]
