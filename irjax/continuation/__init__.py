"""From values on the imaginary axis to poles and spectra."""

from irjax.continuation.continuous import maxent, spm
from irjax.continuation.discrete import poles
from irjax.continuation.result import Continuum, Poles

__all__ = ["Continuum", "Poles", "maxent", "poles", "spm"]
