"""Imaginary-time many-body physics in JAX: the IR basis, sparse sampling and solvers."""

import lazy_loader

__version__ = "0.2.0"

# `__init__.pyi` lists the names. They load on first use, so `irjax --help` needs no JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
