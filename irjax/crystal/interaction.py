"""Sums over the momenta of the interaction, each device taking its share of the terms."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from irjax._arrays import einsum
from irjax._devices import Devices
from irjax.crystal.factors import Factors, between
from irjax.crystal.orbits import Orbits, Transfers
from irjax.crystal.structure import Waves


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Interaction:
    factors: Factors
    signs: jax.Array | None  # at q = 0
    waves: Waves | None  # if W's head is corrected for

    @property
    def points(self) -> int:
        return self.factors.shape[0]

    def signs_at(self, is_zero: jax.Array) -> jax.Array | None:
        return None if self.signs is None else jnp.where(is_zero, self.signs, 1)

    def hartree(self, rho: jax.Array) -> jax.Array:
        """Of rho[σ, k, i, j], where one spin may stand for both."""
        every = jnp.arange(self.points)
        diagonal = between(self.factors, every, every)
        charges = einsum("kqij,kji->q", diagonal, 2 * rho.mean(axis=0)).real / self.points
        charges = charges if self.signs is None else self.signs * charges
        return einsum("q,kqij->kij", charges, diagonal)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Channel:
    """The interaction at one transfer q."""

    v: Interaction
    q: Transfers

    @property
    def signs(self) -> jax.Array | None:
        return self.v.signs_at(self.q.index == 0)

    def factors(self, k: jax.Array) -> jax.Array:
        """L(k, k - q)."""
        return between(self.v.factors, k, self.q.partners[k])


def over_transfers(
    f: Callable[..., Any], v: Interaction, orbits: Orbits, devices: Devices, *shared: Any
) -> Any:
    """The sum of f(channel, *shared) over those q that stand for all."""

    def of_one(q: Transfers, v: Interaction, *shared: Any) -> Any:
        return f(Channel(v, q), *shared)

    def add_all(transfers: Transfers, *shared: Any) -> Any:
        first = jax.tree.map(lambda x: x[0], transfers)
        zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, first, *shared))

        def add(total: Any, q: Transfers) -> Any:
            return jax.tree.map(jnp.add, total, term(q, *shared)), None

        return lax.scan(add, zero, transfers)[0]

    term = jax.checkpoint(of_one)
    return shared_out(add_all, devices, orbits.transfers, v, *shared)


def shared_out(f: Callable[..., Any], devices: Devices, terms: Any, *shared: Any) -> Any:
    """f(terms, *shared), which is a sum over the terms. Zeros must add nothing to it."""
    if devices.mesh is None:
        return f(terms, *shared)

    def of_device(terms: Any, shared: Any) -> Any:
        return jax.tree.map(lambda x: x[None], f(terms, *shared))

    parts = devices.on_each(of_device, (0, None), 0)(
        jax.tree.map(devices.padded, terms), shared
    )
    return jax.tree.map(lambda x: x.sum(axis=0), parts)
