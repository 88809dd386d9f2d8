import os
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# Workers and subprocesses share their compiled kernels, and leave the user's own cache alone.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _kernels = tempfile.TemporaryDirectory(prefix="jaxcredal-tests-", ignore_cleanup_errors=True)
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _kernels.name
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")

settings.register_profile("seeded", derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of networks and reference values beside the clone; tests that need it skip without it."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "networks").is_dir():
        pytest.skip("the reference data is not beside this clone")
    return folder
