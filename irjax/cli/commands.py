"""The commands and their flags. Each is run by a module that is imported only then."""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from typing import Any

from irjax.cli.flags import Flags
from irjax.formats.green_columns import AXES

BASIS_FORMATS = {".npz": "irjax", ".dat": "sparse-ir-fortran and EPW", ".h5": "Green"}
CONVENTION_OF_J = (
    "E = -sum over i != j of J_ij e_i.e_j, with unit vectors e: each bond counts twice,\n"
    "and J > 0 is ferromagnetic."
)
# Defaults that the help states.
FILLING, TEMPERATURE, LOWEST_TEMPERATURE = 0.85, 0.1, 0.01
MU_STAR, CUTOFF_IN_PHONONS, SHELLS = 0.1, 10, 12
WELL_BELOW_TC = object()  # --real-axis without a temperature


@dataclass(frozen=True)
class Command:
    name: str
    module: str  # in this package, with a `run(arguments)` that gives a `Report`
    summary: str
    description: str  # in which {} stands for the summary
    examples: Sequence[str]  # the arguments of each, after the one without any
    # It adds them, and returns the group of those for the output.
    add_flags: Callable[[Flags], Flags]
    figure: str | None = None  # what --plot draws
    epilogue: str = ""


def _accuracy(flags: Flags, window: str, tol: str, mixing: str = "0.7") -> Flags:
    add = flags.group("accuracy and convergence")
    add.number("--wmax", f"frequency cutoff (default: from the {window})")
    add.number("--eps", "accuracy of the IR basis (default: 2.2e-16)")
    add.number("--tol", f"residual at which to stop (default: {tol})")
    add.whole("--max-iterations", "default: 200")
    add.number("--mixing", f"fraction of each step taken (default: {mixing})")
    return add


def _on_the_engine(flags: Flags, window: str, tol: str) -> Flags:
    meaning = "accept one that small plain steps would leave"
    accuracy = _accuracy(flags, window, tol)
    accuracy.switch("--any-solution", meaning, dest="stable", action="store_false")
    output = flags.group("output")
    output.text("--checkpoint", "save each iteration here, and resume from it", "FILE")
    return _saving(output)


def _saving(output: Flags) -> Flags:
    output.text("-o --output", "save the result, for irjax.load", "FILE")
    return output


def _temperature(add: Flags, default: Any) -> None:
    add.number("--temperature", f"default: {default}", "T")
    add.number("--beta", "1/T, in place of --temperature")


def _basis(add: Flags) -> Flags:
    add.number(
        "--lambda", "beta * wmax, from 1e-4 to 1e9 (default: 1e3)", "LAMBDA", dest="lambda_"
    )
    add.number("--eps", "smallest S_l/S_0 to keep (default: 2.2e-16)")
    add.text("-o --output", "default: write nothing", "FILE")
    add.number("--beta", "1/temperature, with --wmax or for .npz (default: 1)")
    add.number("--wmax", "frequency cutoff; with --beta, instead of --lambda")
    add.choice("--statistics", ("F", "B"), "for .npz only (default: F)")
    return add


def _ab_initio(with_head: bool, flags: Flags) -> Flags:
    kinds = (
        "FCIDUMP, XYZ in Å or Green's input.h5; for a crystal also extended XYZ, CIF, "
        "POSCAR or a saved system (default: water)"
    )
    flags.text("file", kinds, "FILE", nargs="?")
    flags.number("--beta", "1/temperature (default: 1000)", default=1000.0)
    flags.number("--mu", "fix the chemical potential, and not the electron count")
    flags.switch("--unrestricted", "let the spins of a singlet differ")
    core = "freeze the N lowest orbitals; for XYZ, without N, the usual core"
    flags.whole("--frozen-core", core, nargs="?", default=0)
    flags.number("--cholesky", "use factors that give each integral to TOL", "TOL")
    symmetry = "of an FCIDUMP: 8 for real orbitals, 4 for complex (default: worked out)"
    flags.choice("--symmetry", (4, 8), symmetry)

    add = flags.group("for a structure, which needs PySCF")
    add.text("--basis", "such as cc-pvdz", "NAME")
    add.whole("--charge", "default: the title's, or 0")
    add.whole("--spin", "unpaired electrons (default: the title's, or 0 or 1)")
    add.text("--ecp", "core potential (default: that of the basis set)", "NAME")
    add.switch("--density-fit", "fit the integrals")
    add.text("--aux-basis", "fit them in this (default: PySCF's choice)", "NAME")

    add = flags.group("for a crystal")
    add.whole("--mesh", "k-points along each axis, with Γ", nargs="+")
    add.text("--pseudo", "pseudopotential, such as gth-pade", "NAME")
    add.text("--save-system", "save the integrals, as an input for later", "FILE")
    if with_head:
        add.switch("--head-correction", "screen the Madelung term, for better gaps")
    add.switch("--ignore-symmetry", "let the solution break the crystal's symmetry")
    add.text("--path", "of the bands, such as LGX (default: ASE's)", "NAMES")

    add = flags.group("for a file that leaves a doubt")
    add.choice("--unit", ("angstrom", "bohr", "nm", "pm"), "of a structure's lengths")
    add.whole("--x-column", "of an XYZ file, counted from 1")
    add.text("--elements", "of a POSCAR's counts or a CIF's sites", "X", nargs="+")
    add.text("--space-group", "of a CIF, such as 'F d -3 m :2'", "NAME")
    add.switch("--spin-orbitals", "an FCIDUMP's orbitals take one electron each")
    add.switch("--whole", "nothing is missing from the file, whatever the signs")

    output = _on_the_engine(flags, "integrals", "1e-9")
    output.switch(
        "--quasiparticles",
        "also the ionisation energy and the electron affinity, or all a crystal's levels, "
        "in eV",
    )
    return output


def _wannier(flags: Flags) -> Flags:
    add = flags.group("several orbitals, with energies in eV")
    add.text("--wannier", "an _hr.dat or _tb.dat, of orbitals or of spinors", "FILE")
    add.number("--j", "Hund's coupling, and the pair hopping (default: 0)")
    add.number("--u-prime", "between orbitals (default: U - 2J)", "UP")
    shell = "Slater's interaction of a d or f shell, where U is F0 and J the shell's mean"
    ratios = "F4/F2 and F6/F2 may follow (default: Kanamori's interaction)"
    add.number("--slater", f"{shell}; {ratios}", "RATIO", nargs="*")
    sites = "the interacting orbitals of each site, such as 1-3 4-6"
    add.text(
        "--sites", f"{sites} (default: from the centres or the .win)", "LIST", nargs="+"
    )
    _spinors(add)
    add.switch(
        "--no-spinors", "the file's functions are orbitals, though they look like spinors"
    )
    add.switch(
        "--no-hartree-fock", "leave out the static self-energy, as for bands from DFT"
    )
    return add


def _spinors(add: Flags) -> None:
    meaning = "the file's functions are spinors, in this order (default: the files tell)"
    add.choice("--spinors", ("interleaved", "blocked"), meaning, nargs="?", const=True)


def _order(flags: Flags, *orders: str) -> None:
    add = flags.group("order")
    add.choice("--order", ("ferromagnet", "antiferromagnet", *orders), "let it set in")
    wave_vector = "of another magnet, in units of pi, such as 1 0 or 2/3 2/3"
    add.text("--wave-vector", wave_vector, "Q", nargs="+", type=_fraction)
    add.number("--moments", "of another magnet: a sign for each site", "SIGN", nargs="+")
    add.number("--field", "in -B.sigma: along z, or three components", "B", nargs="+")
    add.switch("--scan", "also heat until the order is gone, as --plot does")


def _fraction(text: str) -> float:
    try:
        return float(Fraction(text))
    except (ValueError, ZeroDivisionError):
        raise argparse.ArgumentTypeError("give a number such as 0.5 or 2/3") from None


def _hubbard(flags: Flags) -> Flags:
    methods = "hartree-fock", "second-order", "rpa", "gf2", "gw", "flex"
    flags.choice("--method", methods, "default: flex; or gf2, for an order that flex lacks")
    flags.number("--u", "on-site interaction (default for one band: 4)")
    flags.number("--v", "interaction of nearest neighbours, for gw")
    flags.number("--t-prime", "second-neighbour hopping (default: 0)", "TP")
    _temperature(flags, f"{TEMPERATURE}; with --tc the lowest, and {LOWEST_TEMPERATURE}")
    mesh = (
        "k-points along every axis, or along each (default: refined until the answer holds)"
    )
    flags.whole("--mesh", mesh, nargs="+")
    shapes = "of one band: a chain, a square or a cube (default: 2, or as in --mesh)"
    flags.choice("--dimensions", (1, 2, 3), shapes)
    add = flags.one_of()
    add.number("--filling", f"electrons in a cell (default for one band: {FILLING})", "N")
    add.number("--mu", "chemical potential; without --wannier, less the Hartree shift")
    _wannier(flags)
    _order(flags, "superconductor")

    add = flags.group("pairing (by default, one band's d wave alone)")
    add.switch("--tc", "cool until the leading eigenvalue is 1")
    add.choice(
        "--channel", ("singlet", "triplet"), "find its leading gap (default: singlet)"
    )
    add.whole("--eigenvalues", "find so many leading eigenvalues")
    return _on_the_engine(flags, "model", "1e-10")


def _dmft(flags: Flags) -> Flags:
    flags.number("--u", "on-site interaction (default for the Bethe lattice: 4)")
    _temperature(flags, TEMPERATURE)
    solvers = (
        "exact diagonalisation (the default), TRIQS's Monte Carlo, or iterated perturbation "
        "theory"
    )
    flags.choice("--solver", ("exact", "cthyb", "ipt"), solvers, default="exact")
    flags.number("--seconds", "of Monte Carlo, in all iterations together (default: 120)")
    flags.whole("--seed", "of Monte Carlo (default: 0)")
    flags.whole("--cycles", "in place of --seconds, for each iteration; a run then repeats")
    flags.whole(
        "--bath", "levels for each orbital (default: they grow until the answer holds)"
    )
    flags.text("--start", "metal (the default), insulator, or a file from --output")
    add = flags.one_of()
    add.number("--filling", "electrons in a cell (default for the Bethe lattice: 1)", "N")
    add.number("--mu", "chemical potential; U/2 half fills the Bethe lattice")
    flags.switch(
        "--susceptibility",
        "also the static chi(q) of spin and charge, and in the plot S(q, omega)",
    )
    add = _wannier(flags)
    add.whole("--mesh", "k-points along each of 1 to 3 axes", nargs="+")
    names = "fll, amf, held, hartree-fock, none (the default), or a potential"
    add.text("--double-counting", names, "NAME")
    path = "of the plotted bands, as in GXMG or 0,0,0 1/2,0,0 (default: ASE's)"
    add.text("--path", path, "CORNER", nargs="+")
    _order(flags)
    return _on_the_engine(flags, "model", "1e-8, or 1e-6 from 8 orbitals on")


def _tc(flags: Flags) -> Flags:
    sources = "from EPW, Quantum ESPRESSO or Elk, or any table (default: a model of niobium)"
    flags.text("file", sources, "A2F", nargs="?")
    flags.whole("--column", "which alpha2F column; the first is 1 (needed if they disagree)")
    flags.text(
        "--unit", "of the frequencies, if not stated: meV, eV, THz, cm-1, K, Ry or Ha"
    )
    flags.switch(
        "--as-is", "take a table that looks cut short or damaged, or has unstable modes"
    )

    add = flags.group("constant density of states")
    add.number("--mu-star", f"Coulomb pseudopotential (default: {MU_STAR})", "MU")
    cutoff = f"where mu* holds (default: {CUTOFF_IN_PHONONS} x the highest phonon)"
    add.number("--cutoff", cutoff, "MEV")
    add.switch("--truncate", "end the phonon sums at the cutoff too, as EPW does")

    add = flags.group("full bandwidth")
    add.text("--dos", "density of states, from dos.x or any table", "FILE")
    add.number("--coulomb", "the bare mu = N(E_F) W; needed with --dos", "MU")
    add.number("--fermi", "in the file's unit (default: its EFermi)", "E")
    add.text("--dos-unit", "of the energies, if not stated", "UNIT")
    add.number("--window", "keep only states this near to E_F", "MEV")
    _accuracy(flags, "spectrum, in meV", "1e-10", mixing="1")

    add = flags.group("output")
    add.number("--floor", "lowest temperature to try, in K (default: 0.1)", "T", default=0.1)
    gap = "also the gap at these temperatures in K, or at nine below Tc"
    add.number("--gap", gap, "T", nargs="*")
    real_axis = (
        "also the gap edge and 2 Delta/kTc, and in JSON Delta, Z and the tunnelling density "
        "of states on the real axis, at T in K (default: Tc/10)"
    )
    add.number("--real-axis", real_axis, "T", nargs="?", const=WELL_BELOW_TC)
    add.switch(
        "--derivatives", "also the isotope coefficient, dTc/dmu*, and in JSON dTc/dalpha2F"
    )
    return _saving(add)


def _exchange(flags: Flags) -> Flags:
    files = (
        "spin up and then spin down, or one of spinors, with SEED.win and SEED_centres.xyz "
        "beside each; or SEED_tb.dat (default: a built-in model)"
    )
    flags.text("files", files, "SEED_hr.dat", nargs="*")
    add = flags.one_of()
    add.number("--fermi", "default: fermi_energy of the .win", "EV")
    add.number("--electrons", "in the Wannier bands of one cell", "N")
    mesh = (
        "k-points along every axis, or along each of three (default: refined until J holds)"
    )
    flags.whole("--mesh", mesh, nargs="+")
    flags.number("--temperature", "default: 300", "K", default=300.0)
    elements = "magnetic elements or atoms, as in Mn or Fe2 (default: all with a moment)"
    flags.text("--elements", elements, "NAME", nargs="+")
    owners = "such as Mn1:1-5 O2:6,8 none:9, counting from 1 (default: the nearest atom)"
    flags.text("--assign", owners, "ATOM:ORBITALS", nargs="+", default=[])
    trust = "trust the cell, sign and shape of each function, whatever its hoppings say"
    flags.switch("--as-written", trust, default=False)
    flags.number("--eps", "accuracy of the IR basis (default: 2.2e-16)")

    add = flags.group("for one file")
    _spinors(add)
    axis = "along which the spinors are quantised, as VASP's SAXIS (default: the file tells)"
    add.number("--spin-axis", axis, ("X", "Y", "Z"), nargs=3)
    turn = "turn the moment there, for magnons and their temperature (default: the file's)"
    add.number("--direction", turn, ("X", "Y", "Z"), nargs=3)

    add = flags.group("output")
    add.number(
        "--max-distance", f"in angstrom (default: {SHELLS} shells; in JSON, all pairs)", "A"
    )
    q = "give J(q) and the magnons at q, in reciprocal lattice vectors; repeatable"
    add.number("--q", q, nargs=3, action="append", default=[])
    path = "of the magnon bands, as in GMKG or 0,0,0 1/2,0,0 (default: ASE's, with --plot)"
    add.text("--path", path, "CORNER", nargs="+")
    add.text("--export", "write the inputs of Vampire, UppASD and Spirit there", "FOLDER")
    return _saving(add)


def _spectrum(flags: Flags) -> Flags:
    flags.text("file", "default: a noisy semicircle", "FILE", nargs="?")
    add = flags.group("for an HDF5 file of TRIQS or w2dynamics")
    path = "its path in the file, or parts of that, as in Sigma_iw/up or ineq-002/siw"
    add.text("--function", f"{path} (default: the only one, or a solver's G)", "PATH")
    add.whole(
        "--orbitals", "its diagonal elements, counted from 1 (default: all)", nargs="+"
    )
    add.whole("--frequencies", "use only so many of the lowest, as for a noisy Sigma")

    add = flags.group("for a table")
    add.number("--beta", "1/temperature; required")
    add.text("--statistics", "fermions or bosons; required", "F|B", type=_statistics)
    add.choice(
        "--axis", tuple(AXES), "what the first column holds (default: tau or frequency)"
    )
    add.whole("--columns", "of G, counted from 1: Re [Im]", nargs="+")
    add.whole("--error-columns", "likewise", nargs="+")
    noise = add.one_of()
    noise.number("--errors", "one for all points (default: the file's, or an estimate)")
    noise.text("--error-file", "with a row of errors for each row of G", "FILE")
    noise.text(
        "--covariance", "one matrix; or Re-Re, Im-Im and perhaps Re-Im", "FILE", nargs="+"
    )
    symmetric = "the spectrum is symmetric, and the file ends at beta/2 or has only Im G"
    add.switch("--symmetric", symmetric)

    add = flags.group("for either")
    add.switch("--negate", "the file holds -G, or a susceptibility")
    add.number("--norm", "the sum rule: the spectrum's integral")
    add.switch("--constant", "fit one (default: if the data need it)")
    add.number("--wmax", "the spectrum's reach (default: from the data)")
    add.choice("--method", ("maxent", "spm", "poles"), "default: maxent")

    add = flags.group("output")
    energies = "the energies (default: 401 or more, where the spectrum is)"
    add.number("--omega", energies, ("MIN", "MAX", "N"), nargs=3)
    add.number("--broadening", "default: 0, or for poles two steps", "ETA")
    add.switch("--error-band", "from 32 fits to resampled data")
    return add


def _statistics(text: str) -> str:
    for name in ("fermionic", "fermions", "bosonic", "bosons"):
        if text and name.startswith(text.lower()):
            return name[0].upper()
    raise argparse.ArgumentTypeError("give F for fermions or B for bosons")


def _check(add: Flags) -> Flags:
    add.switch(
        "--benchmark", "time large work, beside this machine's CPU, in under eight minutes"
    )
    add.text("--only", "only the parts with one of these words", "WORD", nargs="+")
    return add


COMMANDS = (
    Command(
        "basis",
        "basis",
        "compute an IR basis, and write it for irjax, EPW or Green",
        "Compute an IR basis. The ending of FILE chooses its format:\n"
        + "".join(
            f"  {suffix:5} for {reader}\n" for suffix, reader in BASIS_FORMATS.items()
        ),
        ["--lambda 1e5 --eps 1e-15 -o ir.dat"],
        _basis,
        "the singular values and the first functions",
    ),
    *(
        Command(
            name,
            "molecule",
            f"self-consistent {theory} for a molecule or a crystal",
            "Run {}.\nEnergies are in Hartree.",
            [
                "FCIDUMP --beta 100 --json",
                "water.xyz --basis cc-pvdz --density-fit --frozen-core",
                "OH.xyz --basis cc-pvdz --spin 1 --checkpoint OH.chk -o OH.npz",
                "Si.cif --basis gth-szv --pseudo gth-pade --mesh 2 2 2 --save-system Si.npz",
                "Si.npz --plot bands.png",
            ],
            partial(_ab_initio, name == "gw"),
            "the convergence, the IR coefficients and a crystal's bands",
        )
        for name, theory in (("gf2", "second-order perturbation theory"), ("gw", "GW"))
    ),
    Command(
        "hubbard",
        "hubbard",
        "FLEX, the RPA, GW, GF2 or second order for a Hubbard model",
        "Run {},\nwith one band on a chain, a square or a cube, in units of the hopping; or "
        "with\nthe orbitals of a Wannier file.",
        [
            "--u 4 --filling 0.85 --temperature 0.05 --mesh 64 64 --json",
            "--method gw --u 2 --v 0.3 --mu 0 --mesh 16 16 16 -o gw.npz",
            "--tc --mesh 32",
            "--order antiferromagnet --filling 1 --plot neel.png",
            "--order superconductor --temperature 0.0125 --mesh 32",
            "--wannier SrVO3_hr.dat --u 2 --j 0.3 --filling 1",
        ],
        _hubbard,
        "the convergence, the susceptibility and the gap; or the order on heating",
    ),
    Command(
        "dmft",
        "dmft",
        "dynamical mean-field theory",
        "Run {} for the Bethe lattice, in units of\nthe hopping, so that the "
        "bandwidth is 4; or for the orbitals of a Wannier file.",
        [
            "--u 4 --temperature 0.05 --bath 5 --plot spectrum.png",
            "--u 5 --temperature 0.02 --start insulator -o mott.npz",
            "--order antiferromagnet --scan",
            "--wannier SrVO3_hr.dat --u 3.4 --j 0.46 --filling 1 --mesh 12 12 12",
        ],
        _dmft,
        "the spectrum, the self-energy and the convergence; or the order on heating",
    ),
    Command(
        "tc",
        "tc",
        "Tc and the gap of a phonon superconductor, from its alpha2F file",
        "Find {},\nin isotropic Migdal-Eliashberg theory.",
        [
            "Nb.a2F --column 15 --mu-star 0.13 --cutoff 300 --gap",
            "--real-axis --plot niobium.png",
            "Nb.a2F --column 15 --dos Nb.dos --coulomb 0.43 --json",
        ],
        _tc,
        "alpha2F and the gap",
    ),
    Command(
        "exchange",
        "exchange",
        "exchange, magnons and ordering temperatures from Wannier90 files",
        "{},\nby the Liechtenstein formula.\n\n" + CONVENTION_OF_J,
        [
            "SrMnO3_up_hr.dat SrMnO3_down_hr.dat --fermi 10.67 --mesh 5 \\\n"
            "      --temperature 100 --elements Mn",
            "Fe_up_hr.dat Fe_down_hr.dat --electrons 8 --json",
            "CrSTe_hr.dat --fermi -3.0265 --plot magnons.png --export spin-model",
        ],
        _exchange,
        "J against distance",
    ),
    Command(
        "spectrum",
        "spectrum",
        "the spectrum of G(tau) or G(i nu) in a table or HDF5, or of a saved result",
        "Find {}.",
        [
            "gtau.dat --beta 40 --statistics F --norm 1 --plot a.png",
            "sigma.dat --beta 40 --statistics F --error-band --json",
            "dmft.h5 --function Sigma_iw --orbitals 1",
            "flex.npz > dos.dat",
        ],
        _spectrum,
        "the spectrum",
        "\nA table has the columns  tau G [error]  or  nu ReG ImG [error [error]],\n"
        "with further columns or blocks of rows for further orbitals.\n"
        "G(z) is the integral of A(omega)/(z - omega), so G(tau) is negative.",
    ),
    Command(
        "check",
        "check",
        "a self-test or a benchmark of JAX's device, as text for a bug report",
        "Run {}.\nThe exit status is 1 if any part fails.",
        ["--only crystal dmft --precision single", "--benchmark --json > figures.json"],
        _check,
    ),
)
