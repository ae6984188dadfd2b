import collections
import contextlib
import os
import subprocess
import sys
import tempfile

import pytest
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

QUICK_COMPILER = "--xla_backend_optimization_level=0"
"""This saves most of the time spent compiling. The checkers' tests and some experiments use the usual compiler."""
OLDER_EMITTERS = "--xla_cpu_use_fusion_emitters=false"
"""These compile faster still, in the releases of XLA that have them."""


def is_known_to_xla(flag):
    """XLA aborts a process that has a flag it does not know, so another process tries it."""
    probe = [sys.executable, "-c", "import jax; jax.devices('cpu')"]
    return subprocess.run(probe, env=os.environ | {"XLA_FLAGS": flag}, capture_output=True, check=False).returncode == 0


def pytest_configure(config):
    """Workers, notebooks and commands share one fresh cache of compiled code, and leave the user's alone."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["XDG_CACHE_HOME"] = folder.name
        os.environ["JAX_COMPILATION_CACHE_DIR"] = os.environ.get("POLYSA_TEST_CACHE", folder.name)
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        if "POLYSA_USUAL_COMPILER" not in os.environ:
            flags = [os.environ.get("XLA_FLAGS", ""), QUICK_COMPILER, *filter(is_known_to_xla, [OLDER_EMITTERS])]
            os.environ["XLA_FLAGS"] = " ".join(flags).strip()


@pytest.fixture(autouse=True, scope="module")
def room_for_compiled_code():
    """The tests' own `jit`s add up, and the package must not drop its programs while a test counts compilations."""
    if (programs := sys.modules.get("polysa_jax.xla.programs")) and programs.share_of_mappings() > 0.25:
        forget_traces()


def forget_traces():
    """A test's own `jit` would go on using the back end that it was first traced with."""
    if "jax" in sys.modules:
        sys.modules["jax"].clear_caches()
    if programs := sys.modules.get("polysa_jax.xla.programs"):
        programs.precompiled.clear()


@pytest.fixture
def forget_audits(monkeypatch):
    """This function gives the audit the memory of a new process, and the old memory comes back after the test.

    A back end that has failed an audit is never trusted again, so a test that makes one lie would spoil the others.
    """
    from polysa_jax.solvers import audit

    def forget():
        monkeypatch.setattr(audit, "_confirmed", collections.Counter())
        monkeypatch.setattr(audit, "_failed", set())

    return forget


@contextlib.contextmanager
def kernel_hidden():
    """The array programs take every problem, as they do where the native kernel cannot be loaded."""
    from polysa_jax.traced.native_call import may_use_kernel  # it still refuses an unknown name

    with pytest.MonkeyPatch.context() as patch:
        for module in ("solvers.backends", "solvers.linear"):
            patch.setattr(f"polysa_jax.{module}.kernel", lambda: None)
        for module in ("api", "minimum", "models"):
            patch.setattr(f"polysa_jax.traced.{module}.may_use_kernel", lambda name: may_use_kernel(name) and False)
        yield


@pytest.fixture(scope="module")
def without_kernel():
    with kernel_hidden():
        yield


@pytest.fixture(scope="module", params=["native", "xla"])
def each_backend(request):
    """This runs a module's tests with either back end as the default."""
    forget_traces()
    with kernel_hidden() if request.param == "xla" else contextlib.nullcontext():
        yield request.param


@pytest.fixture(scope="module")
def strict_promotion():
    """JAX refuses implicit broadcasting and mixed types here, as a user may tell it to."""
    import jax

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield
