import os
import tempfile

from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize="POLYSA_EXAMPLES" not in os.environ,
    max_examples=int(os.environ.get("POLYSA_EXAMPLES", "60")),
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure(config):
    """Workers, notebooks and commands share one fresh cache of compiled code, and leave the user's alone."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["XDG_CACHE_HOME"] = folder.name
        os.environ["JAX_COMPILATION_CACHE_DIR"] = os.environ.get("POLYSA_TEST_CACHE", folder.name)
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
