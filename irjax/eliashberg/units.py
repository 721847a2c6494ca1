"""Energies are in meV, and temperatures in kelvin."""

from irjax._arrays import Scalar
from irjax._units import BOLTZMANN

KELVIN = 1000 * BOLTZMANN  # meV


def inverse(beta_or_temperature: Scalar) -> Scalar:
    """β from T, or T from β."""
    return 1 / (KELVIN * beta_or_temperature)
