"""The susceptibility of DMFT at real frequencies."""

from typing import Any

from irjax._arrays import xp
from irjax.continuation.data import stepped
from irjax.embedding.continued import trusted_share
from irjax.embedding.response.susceptibility import complex_susceptibility
from irjax.embedding.results import DmftResult
from irjax.lattice import spectra
from irjax.linalg import host

_BEST = 1e-4  # a closer fit would resolve the levels of the bath


@spectra.of_two_particles.register
def continued(result: DmftResult, q: Any, z: Any, channel: str, accuracy: Any) -> Any:
    """-χ[*q, z]. Without a q, it is on the mesh."""
    basis = result.bases.basis_b
    m = basis.default_matsubara_sampling_points(positive_only=True)
    chi = complex_susceptibility(result, channel, m, q)
    share = (
        host.run(trusted_share, result) if accuracy is None else spectra.trusted(accuracy)
    )
    least = _BEST if accuracy is None else 0.0
    values, errors = host.run(_with_errors, chi, share, least, unrounded=True)
    return spectra.fitted(basis, values, errors, z).reshape(*chi.shape[1:], len(z))


def _with_errors(chi: Any, share: Any, least: Any) -> tuple[Any, Any]:
    values = -chi.reshape(len(chi), -1).T
    size = xp.abs(values).max(axis=1, keepdims=True) + xp.zeros(len(chi))
    return values, stepped(host.stop_gradient(xp.maximum(share, least) * size))
