"""The model of `irjax hubbard`: one band with t = 1, or the orbitals of a Wannier file."""

import argparse
import itertools
import re
from typing import Any

from irjax._checks import finite_real
from irjax.cli import solving
from irjax.cli.output import progress
from irjax.formats.wannier_run import read_hamiltonian
from irjax.lattice import Hubbard, MultiOrbital, kanamori
from irjax.lattice.checks import require_room_for
from irjax.lattice.hoppings import bloch_sum, checked_mesh
from irjax.lattice.pairs import Pairs

_OF_ONE_BAND = "v", "t_prime"
OF_ORBITALS = "j", "u_prime", "sites", "no_hartree_fock"
_USUAL_ON_A_SITE = 7  # an f shell
_FEWEST_TIMES, _FEWEST_COPIES = 20, 8


def require_fitting_flags(
    arguments: argparse.Namespace, of_one_band: tuple[str, ...], of_orbitals: tuple[str, ...]
) -> None:
    for name, value in solving.given(arguments, *of_one_band, "u", "j", "u_prime").items():
        finite_real(value, _flag(name))
    has_file = arguments.wannier is not None
    for name in solving.given(arguments, *(of_one_band if has_file else of_orbitals)):
        reason = "is for one band, and not for" if has_file else "needs"
        raise ValueError(f"{_flag(name)} {reason} --wannier.")


def model_of(arguments: argparse.Namespace, default_filling: float) -> Any:
    require_fitting_flags(arguments, _OF_ONE_BAND, OF_ORBITALS)
    fixed = solving.given(arguments, "mu", "filling")
    if arguments.wannier is not None:
        model, couplings = orbitals_of(arguments, fixed)
    else:
        model, couplings = _one_band(arguments, fixed or {"filling": default_filling})
    count = f"filling {model.filling:g}" if model.mu is None else f"mu = {model.mu:g}"
    progress(f"{' x '.join(map(str, model.mesh))} k-points, {couplings}, {count}")
    return model


def orbitals_of(arguments: argparse.Namespace, fixed: dict[str, float]) -> tuple[Any, str]:
    if not fixed or arguments.u is None or arguments.mesh is None:
        raise ValueError(
            "--wannier needs --u in eV, --mesh, and --filling or --mu, as in --u 2 --j 0.3 "
            "--mesh 6 6 6 --filling 1."
        )
    mesh, u, j = checked_mesh(arguments.mesh), arguments.u, arguments.j or 0.0
    with solving.showing_warnings(arguments.command):
        vectors, matrices = read_hamiltonian(arguments.wannier)
    if vectors[:, len(mesh) :].any():
        progress(f"the mesh has {len(mesh)} sides, so the other components of k are zero")
    orbitals = matrices.shape[-1]
    sites = [_site(text, orbitals) for text in arguments.sites or [f"1-{orbitals}"]]
    if arguments.sites is None and orbitals > _USUAL_ON_A_SITE:
        raise ValueError(
            f"The file has {orbitals} orbitals. Say which interact on each site, as in "
            "--sites 1-5 6-10."
        )
    if len(set().union(*sites)) < sum(map(len, sites)):
        raise ValueError("--sites may name each orbital at most once.")
    # Before h is built. The solver checks again, with the true sizes.
    pairs = Pairs.of(list(map(tuple, sites)), orbitals)
    require_room_for(mesh, _FEWEST_TIMES, pairs, _FEWEST_COPIES, "any method")
    u_prime = u - 2 * j if arguments.u_prime is None else arguments.u_prime
    model = MultiOrbital(
        bloch_sum(vectors, matrices, mesh),
        [kanamori(len(site), u, u_prime, j) for site in sites],
        sites=sites,
        hartree_fock=not arguments.no_hartree_fock,
        **fixed,
    )
    places = " + ".join(str(len(site)) for site in sites)
    return model, (
        f"{places} of {orbitals} orbitals with U = {u:g}, U' = {u_prime:g}, J = {j:g} eV"
    )


def _site(text: str, orbitals: int) -> list[int]:
    """From "1-3,5", counted from 1 as in the file."""
    spans = [re.fullmatch(r"(\d{1,5})(?:-(\d{1,5}))?", x) for x in text.split(",")]
    ranges = [range(int(x[1]) - 1, int(x[2] or x[1])) for x in spans if x]
    if not all(spans) or not all(x and x.start >= 0 and x.stop <= orbitals for x in ranges):
        raise ValueError(
            f"--sites takes the orbitals of each site, from 1 to {orbitals}, as in 1-3 4,6."
        )
    return [index for span in ranges for index in span]


def _one_band(arguments: argparse.Namespace, fixed: dict[str, float]) -> tuple[Any, str]:
    if arguments.v is not None and arguments.method != "gw":
        raise ValueError(f"--v is for --method gw; {arguments.method} takes only --u.")
    mesh = checked_mesh(arguments.mesh or [24, 24])
    u = 4.0 if arguments.u is None else arguments.u
    steps = list(itertools.product((-1, 0, 1), repeat=len(mesh)))
    nearest, diagonal = ([r for r in steps if sum(map(abs, r)) == n] for n in (1, 2))
    hoppings = dict.fromkeys(nearest, 1.0)
    hoppings |= dict.fromkeys(diagonal or [(2,)], arguments.t_prime or 0.0)
    v = None if arguments.v is None else dict.fromkeys(nearest, arguments.v)
    model = Hubbard.from_hoppings(hoppings, mesh, u, v=v, **fixed)
    return model, f"U = {u:g}" + ("" if v is None else f", V = {arguments.v:g}")


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
