import os

import jax
import pytest
from hypothesis import settings

# The suite compiles far more than it computes. This skips LLVM's passes, not XLA's.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
jax.config.update("jax_enable_x64", True)
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25)
settings.load_profile("quick")


@pytest.fixture
def single_precision():
    with jax.enable_x64(False):
        yield


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    yield
    jax.clear_caches()
