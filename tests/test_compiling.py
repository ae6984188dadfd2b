"""Waiting for the compiler: limits, Ctrl-C and the notice; and the cache of compiled code on disk."""

import os
import re
import signal
import subprocess
import sys
import threading
import time
import zlib

import pytest
from support import COMMAND, ROOT, python

import polysa_jax as ps
from polysa_jax.xla import compiler, programs

BATCH = ps.family("edge").batch(50)
posix_only = pytest.mark.skipif(os.name != "posix", reason="signals and modes are POSIX's")


@pytest.fixture
def stuck(monkeypatch):
    """No compilation ends until `released` is set. `begun` is set by the first."""
    begun, released, compile_lowered = threading.Event(), threading.Event(), programs.compile_lowered

    def waiting(*arguments):
        begun.set()
        assert released.wait(120)
        compile_lowered(*arguments)

    monkeypatch.setattr(programs, "compile_lowered", waiting)
    programs.jitted.cache_clear()
    programs.precompiled.clear()
    yield begun, released
    released.set()


def test_a_time_limit_ends_the_wait_and_a_later_call_goes_on(stuck):
    _, released = stuck
    runs = ps.ensemble(BATCH, restarts=2, time_limit=1)
    assert "time limit" in runs.reason and not runs.satisfiable.any() and compiler.is_busy()
    assert "time limit" in ps.solve(BATCH[0], "polysa", time_limit=0.2).reason
    assert "time limit" in ps.solve_batch(BATCH, backend="xla", time_limit=0.2).reasons[0]
    assert "50 unknown" in repr(ps.domains(BATCH, backend="xla", time_limit=0.2))
    released.set()
    assert ps.ensemble(BATCH, restarts=2).finished.all()


@posix_only
def test_ctrl_c_ends_the_wait(stuck):
    begun, released = stuck
    threading.Thread(target=lambda: begun.wait(120) and os.kill(os.getpid(), signal.SIGINT)).start()
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            ps.ensemble(BATCH, restarts=2)
    finally:
        signal.signal(signal.SIGINT, before)
    assert compiler.is_busy()
    released.set()
    assert ps.ensemble(BATCH, restarts=2).finished.all()


@pytest.mark.parametrize(
    ("has_audience", "asked", "is_shown"),
    [(True, None, True), (True, False, False), (False, None, False), (False, True, True)],
)
def test_a_long_wait_says_why(stuck, monkeypatch, capsys, has_audience, asked, is_shown):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: has_audience)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)  # a notebook is an audience too
    ps.ensemble(BATCH, restarts=2, time_limit=2, progress=asked)
    assert (compiler.NOTICE in capsys.readouterr().err) == is_shown


NEVER_COMPILES = """
import sys, threading
from polysa_jax.cli.main import main
from polysa_jax.xla import programs
programs.compile_lowered = lambda *_: threading.Event().wait()
sys.argv = ["polysa", "solve", {path!r}, "--method", "dpolysa", "--time-limit", "10"]
main()
"""


@pytest.mark.slow
def test_the_command_does_not_wait_for_the_compiler_to_exit(tmp_path):
    ps.write(ps.family("or-loose").problem(), path := tmp_path / "problem.csp")
    code = NEVER_COMPILES.format(path=str(path))
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
    assert done.returncode == 3 and done.stdout.startswith("unknown") and "time limit" in done.stdout


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """This is the folder of a user who has set nothing."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    return tmp_path.resolve() / "polysa_jax"


def kept(setup=""):
    """Return what `keep_compiled_code` gives in a new process, as text. Any warnings come before it."""
    shown = "import warnings; warnings.showwarning = lambda text, kind, *_: print(kind.__name__, text)"
    return python(f"{shown}\n{setup}\nimport polysa_jax as ps; print(ps.keep_compiled_code())").strip()


USES_THE_CACHE = """
import warnings, jax, polysa_jax as ps
jax.jit(lambda x: x - 1)(1.0)
warnings.simplefilter("error")
ps.keep_compiled_code()
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event.endswith("cache_hits")))
print(jax.jit(lambda x: x + 1)(1.0), sum(hits))
"""


@pytest.mark.slow
def test_one_line_turns_the_cache_on_and_a_truncated_entry_is_written_again(cache):
    assert [python(USES_THE_CACHE) for _ in range(2)] == ["2.0 0\n", "2.0 1\n"]
    (entry,) = cache.glob("*-cache")
    entry.write_bytes(entry.read_bytes()[:-9])
    assert [python(USES_THE_CACHE) for _ in range(2)] == ["2.0 0\n", "2.0 1\n"]


def test_the_least_recently_used_entries_go_beyond_the_limit(cache):
    cache.mkdir(0o700)
    (cache / "notes.txt").write_text("not ours")
    for number in range(5):
        (cache / f"{number}-cache").write_bytes(zlib.compress(os.urandom(1000)))
    (cache / "last-checked").touch()
    os.utime(cache / "last-checked", (time.time() + 600,) * 2)  # checking the entries would count as a use
    for number, used in enumerate((5, 1, 4, 2, 3)):
        os.utime(cache / f"{number}-cache", (used, 0))
    assert kept("from polysa_jax.xla import disk_cache; disk_cache.MAX_BYTES = 2500") == str(cache)
    assert {path.name for path in cache.iterdir()} == {"0-cache", "2-cache", "notes.txt", "last-checked"}


@posix_only
@pytest.mark.parametrize(("own", "parent"), [(0o777, 0o700), (0o770, 0o700), (0o700, 0o777)])
def test_a_folder_that_others_can_write_to_is_not_used(cache, own, parent):
    cache.mkdir()
    cache.chmod(own)
    cache.parent.chmod(parent)
    assert re.fullmatch(r"UserWarning .*can write to.*\nNone", kept())
    done = subprocess.run([*COMMAND, "solve", ROOT / "examples" / "tour.csp"], capture_output=True, text=True)
    assert done.returncode == 0 and done.stderr.startswith("polysa: warning: compiled code is not kept")


def test_a_folder_that_the_user_named_is_left_to_jax(cache, monkeypatch, tmp_path):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "theirs"))
    assert kept() == str(tmp_path / "theirs") and not cache.exists()


def test_a_folder_that_was_set_in_code_is_left_to_jax(cache, tmp_path):
    code = f"import jax, polysa_jax as ps; jax.config.update('jax_compilation_cache_dir', {str(tmp_path)!r}); "
    assert (
        python(code + "print(ps.keep_compiled_code(), jax.config.jax_compilation_cache_dir)").split()
        == [str(tmp_path)] * 2
    )


@posix_only
def test_a_parent_that_a_group_can_write_to_is_trusted_only_if_that_is_the_users_own(cache):
    cache.parent.chmod(0o770)
    users = (
        "import grp, pwd, types; pwd.getpwuid = lambda _: types.SimpleNamespace(pw_name='ada'); "
        "grp.getgrgid = lambda _: types.SimpleNamespace(gr_name={!r}, gr_mem={!r})"
    )
    assert kept(users.format("ada", ["ada"])) == str(cache)
    for group in (("staff", []), ("ada", ["ada", "bob"])):
        assert re.fullmatch(r"UserWarning .*could replace it.*\nNone", kept(users.format(*group)))


@posix_only
def test_jax_is_taken_off_our_folder_once_others_can_write_to_it(cache, monkeypatch):
    cache.mkdir()
    cache.chmod(0o777)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(cache))
    code = "import jax, polysa_jax as ps; print(ps.keep_compiled_code(), jax.config.jax_compilation_cache_dir)"
    assert python(code) == "None None\n"
