import gc
import os

import jax
import pytest
from hypothesis import settings


def _start_with_quicker_code_generator():
    """It halves the time that JAX 0.10 takes to compile. Subprocesses keep the default."""
    if jax.__version__.startswith("0.10.") and "XLA_FLAGS" not in os.environ:
        os.environ["XLA_FLAGS"] = "--xla_cpu_use_fusion_emitters=false"
        jax.devices()
        del os.environ["XLA_FLAGS"]


# For the workers, which have a core each: more BLAS threads would only wait for one another.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
gc.set_threshold(100_000, 20, 100)  # tracing makes many objects and few cycles
jax.config.update("jax_enable_x64", True)
_start_with_quicker_code_generator()
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25)
settings.load_profile("quick")


def pytest_collection_modifyitems(items):
    """The slowest files come first, so that both workers end together."""
    slow = (
        "test_derivatives",
        "test_published",
        "test_examples",
        "test_pyscf",
        "test_devices",
        "test_cache",
    )
    items.sort(key=lambda item: item.path.stem not in slow)


@pytest.fixture(autouse=True, scope="session")
def _scratch_cache(tmp_path_factory):
    """The commands must not touch the cache of whoever runs the tests."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture
def single_precision():
    with jax.enable_x64(False):
        yield


@pytest.fixture(scope="module")
def unoptimised():
    """For modules of small solves, which take far longer to optimise than to run."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    yield
    jax.clear_caches()
