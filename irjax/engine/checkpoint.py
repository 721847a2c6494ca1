"""The last self-energy of a run, in a file from which it can resume."""

import os
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from irjax._arrays import freeze, working_rounding
from irjax.engine.problem import SelfEnergy, Unknowns
from irjax.formats import archive
from irjax.formats.atomic import require_writable
from irjax.formats.text import FormatError
from irjax.sampling.basis_set import FiniteTempBasisSet

SUFFIX = ".Checkpoint"
_VERSION = 1
_REMEDY = "Name another file, or delete this one to start afresh."


@dataclass(frozen=True)
class Checkpoint:
    path: str
    package: str
    run: dict[str, Any]  # what must be equal for the file to be resumed
    fingerprint: archive.Arrays  # what must be equal to rounding

    @staticmethod
    def of(
        path: str | os.PathLike[str],
        package: str,
        bases: FiniteTempBasisSet,
        run: dict[str, Any],
        fingerprint: archive.Arrays,
    ) -> "Checkpoint":
        basis = {
            "beta": bases.beta,
            "lambda": bases.lambda_,
            "basis size": bases.basis_f.size,
        }
        run = {name: np.asarray(value).tolist() for name, value in (run | basis).items()}
        return Checkpoint(os.fspath(path), package, run, fingerprint)

    def read(self, blank: Unknowns) -> tuple[Unknowns, float] | None:
        """The saved point and its residual, or None if there is no file yet."""
        if not os.path.exists(self.path):
            require_writable(self.path)
            return None
        content, arrays = archive.read(self.path)
        if not isinstance(content, dict) or content.get("type") != self.package + SUFFIX:
            raise FormatError(
                f"{self.path}: this is not a checkpoint of a {self.package}. Name another "
                "file."
            )
        archive.require_version(self.path, content, _VERSION)
        try:
            self._require_same_run(content["run"], arrays)
            fock, dynamic = (archive.member(name, arrays) for name in ("fock", "sigma"))
            # An equal model may have been given with another dtype.
            fock = fock + 0j if np.iscomplexobj(blank.sigma.fock) else fock.real
            dynamic = dynamic.reshape(blank.sigma.dynamic.shape)
            x = Unknowns(SelfEnergy(fock, dynamic, arrays.get("own")), arrays["shift"])
            return freeze(x), float(content["residual"])
        except (KeyError, TypeError) as error:
            raise archive.damaged(self.path, f"{type(error).__name__}: {error}") from None

    def write(self, x: Unknowns, residual: jax.Array) -> None:
        if not np.isfinite(residual):  # the file still holds something to resume from
            return
        arrays = dict(
            zip(("fock", "sigma", "own", "shift"), (*x.sigma, x.shift), strict=True)
        )
        content = {
            "type": self.package + SUFFIX,
            "version": _VERSION,
            "run": self.run,
            "residual": float(residual),
        }
        archive.write(self.path, content, arrays | self.fingerprint)

    def _require_same_run(self, run: dict[str, Any], arrays: archive.Arrays) -> None:
        for name, ours in self.run.items():
            if run[name] != ours:
                raise FormatError(
                    f"{self.path}: this checkpoint is from another run, with {name} = "
                    f"{run[name]} and not {ours}. {_REMEDY}"
                )
        # Arrays that are computed again differ in their last digits, so no hash will do.
        precision = max(1e-9, 100 * working_rounding())
        for name, ours in self.fingerprint.items():
            theirs = archive.member(name, arrays)
            allowed = precision * np.abs(ours).max()
            if theirs.shape != ours.shape or np.abs(theirs - ours).max() > allowed:
                raise FormatError(
                    f"{self.path}: this checkpoint is from another system, whose {name} "
                    f"differs. {_REMEDY}"
                )
