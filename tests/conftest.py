import gc
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# Workers, and the processes that tests start, compile many of the same programs. JAX reads these
# settings when it is imported.
COMPILED = Path(__file__).resolve().parents[1] / "build" / "compiled"
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(COMPILED))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
# Two workers share the cores, so a library's idle threads must not spin.
os.environ.setdefault("OMP_WAIT_POLICY", "passive")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax  # noqa: E402

jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
# Tracing makes millions of objects, and by default the collector keeps walking all of them.
gc.set_threshold(100_000, 20, 100)
settings.register_profile(
    "quick",
    derandomize=True,
    max_examples=60,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data():
    """Recordings and simulations that belong to others, and so are not in the repository."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("JAXNEURON_DATA", default))
    if not folder.is_dir():
        pytest.skip("the outside data set is absent; set JAXNEURON_DATA to its folder")
    return folder


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    yield
    jax.clear_caches()
