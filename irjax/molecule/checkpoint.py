"""The last self-energy of a run, in a file from which it can resume."""

import os
from typing import Any

import jax
import numpy as np

from irjax._arrays import freeze, working_rounding
from irjax.formats import archive
from irjax.formats.atomic import require_writable
from irjax.formats.text import FormatError
from irjax.molecule.dyson import SelfEnergy
from irjax.molecule.hamiltonian import Hamiltonian
from irjax.molecule.integrals import mean_field
from irjax.molecule.loop import Problem, Unknowns

TYPE = "molecule.Checkpoint"
_REMEDY = "Name another file, or delete this one to start afresh."


class Checkpoint:
    def __init__(
        self, path: str | os.PathLike[str], system: Hamiltonian, problem: Problem
    ) -> None:
        self._path, basis = os.fspath(path), problem.mesh.wn.basis
        self._shape = (len(problem.mesh.wn.wn), *problem.model.h.shape)
        mu = problem.model.mu
        self._run = {
            "method": problem.approximation.name,
            "orbitals": system.n_orbitals,
            "electrons": np.asarray(system.n_electrons).tolist(),
            "mu": None if mu is None else np.asarray(mu).tolist(),
            "beta": float(basis.beta),
            "lambda": basis.lambda_,
            "basis size": basis.size,
        }
        self._fingerprint = _fingerprint(system)

    def read(self) -> tuple[Unknowns, float] | None:
        """The saved point and its residual, or None if there is no file yet."""
        if not os.path.exists(self._path):
            require_writable(self._path)
            return None
        content, arrays = archive.read(self._path)
        if not isinstance(content, dict) or content.get("type") != TYPE:
            raise FormatError(f"{self._path}: this is not a checkpoint. Name another file.")
        try:
            self._require_same_run(content["run"], arrays)
            dynamic = (arrays["sigma_real"] + 1j * arrays["sigma_imag"]).reshape(self._shape)
            x = Unknowns(SelfEnergy(arrays["fock"], dynamic), arrays["shift"])
            return freeze(x), float(content["residual"])
        except (KeyError, TypeError) as error:
            raise archive.damaged(self._path, f"{type(error).__name__}: {error}") from None

    def write(self, x: Unknowns, residual: jax.Array) -> None:
        if not np.isfinite(residual):  # the file still holds something to resume from
            return
        dynamic = np.asarray(x.sigma.dynamic)
        arrays = {"fock": x.sigma.fock, "shift": x.shift, **self._fingerprint}
        arrays |= {"sigma_real": dynamic.real, "sigma_imag": dynamic.imag}
        content = {"type": TYPE, "run": self._run, "residual": float(residual)}
        archive.write(self._path, content, arrays)

    def _require_same_run(self, run: dict[str, Any], arrays: archive.Arrays) -> None:
        for name, ours in self._run.items():
            if run[name] != ours:
                raise FormatError(
                    f"{self._path}: this checkpoint is from another run, with {name} = "
                    f"{run[name]} and not {ours}. {_REMEDY}"
                )
        # Integrals that are computed again differ in their last digits, so no hash will do.
        precision = max(1e-9, 100 * working_rounding())
        for name, array in self._fingerprint.items():
            if np.abs(arrays[name] - array).max() > precision * np.abs(array).max():
                raise FormatError(
                    f"{self._path}: this checkpoint is from another system, whose {name} "
                    f"differs. {_REMEDY}"
                )


def _fingerprint(system: Hamiltonian) -> archive.Arrays:
    """Of v it holds the mean fields of a dense matrix, which all its factors share."""
    n = system.n_orbitals
    ramp = np.arange(1.0, n + 1)
    coulomb, exchange, _ = mean_field(np.asarray(system.v), np.cos(np.outer(ramp, ramp)))
    return {
        "h": np.broadcast_to(system.h, (2, n, n)),
        "overlap": np.eye(n) if system.overlap is None else np.asarray(system.overlap),
        "interaction": np.broadcast_to([coulomb, exchange], (2, 2, n, n)),
    }
