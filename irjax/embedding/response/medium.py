"""A lattice whose sites have the self-energies of impurities, and its bubble at β = 1."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any

import numpy as np

from irjax._arrays import as_inexact, required, xp
from irjax._checks import checked_hermitian, require_type
from irjax._pytree import Frozen, Static
from irjax.embedding.band_sums import Semicircle, Table
from irjax.embedding.bands import is_symmetric
from irjax.embedding.bath import with_bath
from irjax.embedding.impurity import Impurity
from irjax.embedding.response import limits
from irjax.embedding.results import DmftResult
from irjax.kspace.mesh import to_sites
from irjax.linalg import host
from irjax.linalg.stacks import inverse, inverse_without_pivots
from irjax.sampling.basis_set import FiniteTempBasisSet, require_bases

_CLOSE, _RADIUS, _POINTS = 1e-2, 1e-1, 12  # of the circle that gives a secant, over Im ζ


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Medium(Frozen):
    """An impurity's Σ on every site: Ĝ(k, iν)⁻¹ = iν - h - ε(k) - Σ(iν), with its h.

    It stands in for a DMFT result in `susceptibility` and `bethe_salpeter`, if you have a
    bath from elsewhere. That bath should be self-consistent, or nearly so.

    Args:
        dispersion: ε as [*mesh], or for several orbitals as [*mesh, a, b].
        bases: They give β.
    """

    impurities: tuple[Impurity, ...]
    hoppings: Any  # [*mesh, a, b], or a band without momenta
    beta: Any
    sites: Static[tuple[tuple[int, ...], ...]]
    lambda_: Static[float]

    def __init__(
        self,
        impurity: Impurity,
        dispersion: Annotated[Any, "*mesh ..."],
        bases: FiniteTempBasisSet,
    ) -> None:
        require_type(impurity, Impurity, "impurity must be an embedding.Impurity(h, v)")
        require_bases(bases, impurity.h)
        size, h = len(impurity.v), as_inexact(dispersion, "dispersion")
        h = h[..., None, None] if size == 1 else h
        if not (3 <= h.ndim <= 5 and h.shape[-2:] == (size, size) and h.size):
            raise ValueError(
                f"dispersion must be [*mesh{', a, b' * (size > 1)}] for this impurity, with "
                f"a mesh in 1, 2 or 3 dimensions, but has shape {np.shape(dispersion)}."
            )
        self._set(
            impurities=(impurity,),
            hoppings=checked_hermitian(h, "dispersion must be finite and Hermitian."),
            beta=bases.beta,
            sites=(tuple(range(size)),),
            lambda_=bases.lambda_,
        )

    @property
    def has_momenta(self) -> bool:
        return not isinstance(self.hoppings, Semicircle | Table)

    @property
    def mesh(self) -> tuple[int, ...]:
        """A band without momenta has a uniform and a staggered response, like two points."""
        return self.hoppings.shape[:-2] if self.has_momenta else (2,)

    @property
    def n_orbitals(self) -> int:
        return self.hoppings.shape[-1] if self.has_momenta else 1

    def __repr__(self) -> str:
        return f"Medium(mesh={self.mesh}, impurities={self.impurities})"


def medium_of(source: Any, needs_baths: bool = True) -> tuple[Medium, Any]:
    """With whether it is a solution."""
    limits.require_double_precision()
    require_type(source, DmftResult | Medium, "result must come from embedding.dmft")
    if np.ndim(source.beta):
        raise ValueError("This is a batch of results. Use jax.vmap, or take one of them.")
    if isinstance(source, Medium):
        return source, True
    if source._spin is not None:
        raise ValueError(
            "This needs a paramagnet with the symmetry of all spin rotations. Solve it "
            "without order, field or spinors."
        )
    if not source._sites:
        raise ValueError(
            "This result was saved without its interaction. Run DMFT again, with it as the "
            "start."
        )
    if needs_baths and not source._is_diagonalised:
        raise ValueError(
            "This needs the eigenstates of the impurity. Leave solver out of dmft, or give "
            "your solver's vertex to bethe_salpeter."
        )
    solved = required(
        source.converged,
        "This result has not converged, so it has no two-particle functions.",
    )
    parts = source._sites, source.baths, source._levels, source._band
    impurities, hoppings = host.run_with_derivatives(_parts_of, *parts)
    sites, basis = tuple(x.orbitals for x in source._sites), source.basis
    fields = {"sites": sites, "beta": source.beta, "lambda_": basis.lambda_}
    return Medium._make(impurities=impurities, hoppings=hoppings, **fields), solved


def _parts_of(sites: Any, baths: Any, levels: Any, band: Any) -> tuple[Any, Any]:
    impurities = tuple(
        Impurity._make(h=with_bath(bath, x.h), v=x.v)
        for x, bath in zip(sites, baths, strict=True)
    )
    if band is not None:
        return impurities, band
    local = levels.reshape(-1, *levels.shape[-2:]).mean(axis=0)
    within = np.zeros(local.shape)
    for site in sites:
        within[np.ix_(site.orbitals, site.orbitals)] = 1
    return impurities, levels - within * local


def needed_window(medium: Medium) -> Any:
    band = medium.hoppings
    if medium.has_momenta:
        reach = xp.abs(band).sum(axis=-1).max()
    else:
        reach = xp.abs(band.energies if isinstance(band, Table) else 2 * band.hopping).max()
    return medium.beta * (limits.width_of(medium.impurities) + reach)


def window_of(medium: Medium) -> float:
    return limits.window_for(host.run(needed_window, host.values_of(medium)), medium.lambda_)


def propagators(h: Any, size: int, nu: Any) -> Any:
    """From the interacting orbitals into each, without returning to them: [ν, i, a]."""
    z = 1j * nu[:, None, None] * np.eye(len(h) - size)
    into_bath = z if len(h) == size else inverse(z - h[size:, size:])
    own = xp.broadcast_to(np.eye(size), (len(nu), size, size))
    return xp.concatenate([own, xp.matmul(into_bath, h[size:, :size])], axis=1)


def local_inverse(h: Any, g: Any, nu: Any) -> Any:
    """ζ = iν - h - Σ = G⁻¹ + Δ of an impurity."""
    size = g.shape[-1]
    return inverse(g) + xp.matmul(h[:size, size:], propagators(h, size, nu)[:, size:])


def in_cell(medium: Medium, nu: Any, zetas: Sequence[Any]) -> Any:
    """[ν, a, b], where an orbital that does not interact has only iν."""
    unit = np.eye(medium.n_orbitals)
    free = unit - sum(unit[:, site] @ unit[site, :] for site in medium.sites)
    return 1j * nu[:, None, None] * free + sum(
        xp.matmul(unit[:, site], xp.matmul(zeta, unit[site, :]))
        for site, zeta in zip(medium.sites, zetas, strict=True)
    )


def in_real_space(medium: Medium, zeta: Any) -> Any:
    """G[ν, a, b, r]."""
    zeta = zeta.reshape(len(zeta), *[1] * len(medium.mesh), *zeta.shape[1:])
    difference = zeta - medium.beta * medium.hoppings
    g = 1 / difference if medium.n_orbitals == 1 else inverse_without_pivots(difference)
    g = to_sites(xp.moveaxis(g, (-2, -1), (1, 2)), medium.mesh, 3)
    return g.reshape(*g.shape[:3], -1)


def local_green(medium: Medium, zeta: Any) -> Any:
    """Of one band, in either half-plane."""
    if medium.has_momenta:
        return in_real_space(medium, zeta)[..., 0]
    upper = xp.where(zeta.imag > 0, zeta, zeta.conj())
    g = medium.hoppings(upper / medium.beta) / medium.beta
    return xp.where(zeta.imag > 0, g, g.conj())


def at_wave_vectors(medium: Medium, x: Any) -> Any:
    """Σ_r e^{iq·r} x[..., r], as [q, ...]."""
    x = x.reshape(*x.shape[:-1], *medium.mesh)
    x = math.prod(medium.mesh) * to_sites(x, medium.mesh, x.ndim - len(medium.mesh))
    return xp.moveaxis(x.reshape(*x.shape[: -len(medium.mesh)], -1), -1, 0)


def bubble_of_band(medium: Medium, zeta: Any, is_pair: bool = False) -> Any:
    """X[q, ν] of one band, on nodes that are symmetric as those of `Changes` are."""
    if medium.has_momenta:
        g = in_real_space(medium, zeta)[:, 0, 0]
        if is_pair:  # whose phase is e^{-iq·r}
            return at_wave_vectors(medium, (g * g[::-1]).conj()).conj()
        return at_wave_vectors(medium, -g * g[::-1].conj())
    a = zeta[:, 0, 0]
    b = a[::-1] if is_pair else a[::-1].conj()
    uniform, staggered = _secant(medium, a, b), -_secant(medium, a, -b)
    return (-1 if is_pair else 1) * xp.stack([uniform, staggered])


def exists(medium: Medium) -> Any:
    """For all q, or for each. Two sublattices need a symmetric density of states."""
    if not isinstance(band := medium.hoppings, Table):
        return np.True_
    return xp.stack([np.True_, is_symmetric(band.dos, band.energies)])


def _secant(medium: Medium, a: Any, b: Any) -> Any:
    """-∫ dε ρ(ε) / (a - ε)(b - ε). Where a is close to b, it is Cauchy's integral."""
    g = partial(local_green, medium)

    height = host.stop_gradient(xp.abs(a.imag))
    close = xp.abs(a - b) < _CLOSE * height
    steps = _RADIUS * height * np.exp(2j * np.pi * np.arange(_POINTS) / _POINTS)[:, None]
    around = g(a + steps) / (steps + xp.where(close, a - b, 0))
    return xp.where(close, around.mean(axis=0), (g(a) - g(b)) / xp.where(close, 1, a - b))
