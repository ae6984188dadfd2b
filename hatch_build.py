"""Builds the native kernel into `polysa_jax/native/lib`, as part of every install or on its own.

    python hatch_build.py [--strict] [--sanitize] [--target ZIG_TARGET] [--out FOLDER]

There is one library for each instruction set, so that no code for a wider one can end up in a narrower one.
"""

from __future__ import annotations

import argparse
import functools
import importlib.util
import os
import platform
import shlex
import subprocess
import sys
import sysconfig
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

NATIVE = Path(__file__).parent / "polysa_jax" / "native"
ZIG = [sys.executable, "-m", "ziglang", "c++"]

_AVX2 = ["-mavx2", "-mfma", "-mbmi", "-mpopcnt"]
X86_INSTRUCTION_SETS = {"baseline": [], "avx2": _AVX2, "avx512": [*_AVX2, "-mavx512f", "-mavx512dq", "-mavx512vl"]}
"""`polysa_instruction_sets` in `kernel.cpp` tests the processor for just these."""

# The checker's rounding bounds allow fused multiply-adds, and nothing else that fast-math would permit.
FLAGS = ["-std=c++17", "-shared", "-fPIC", "-fvisibility=hidden", "-fno-fast-math", "-ffp-contract=fast", "-pthread"]
WARNINGS = ["-Wall", "-Wextra", "-Wpedantic", "-Wshadow", "-Werror"]
SANITIZERS = ["-O1", "-g1", "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]

_PROBE = """
#include <charconv>
#include <thread>
int main() { char text[32]; std::thread([&] { std::to_chars(text, text + 32, 0.1); }).join(); return text[2] - '1'; }
"""
"""Older standard libraries cannot print a float's shortest decimal."""


def _works(compiler: list[str]) -> bool:
    with tempfile.TemporaryDirectory() as folder:
        (source := Path(folder, "probe.cpp")).write_text(_PROBE)
        command = [*compiler, *FLAGS, str(source), "-o", str(Path(folder, "probe"))]
        try:
            return subprocess.run(command, capture_output=True, check=False).returncode == 0
        except OSError:
            return False


@functools.cache
def system_compiler() -> list[str] | None:
    """The first that can build the kernel. On Windows, only one that `CXX` names is tried.

    Its C++ library is linked in where that is possible, since Python may have loaded an older one by then.
    """
    names = [*filter(None, [os.environ.get("CXX")]), *(() if os.name == "nt" else ("c++", "g++", "clang++"))]
    linkings = (["-static-libstdc++", "-Wl,--exclude-libs,ALL"], [])
    return next(filter(_works, ([*shlex.split(name), *linking] for name in names for linking in linkings)), None)


def _xla_flags() -> list[str]:
    """XLA's header names fields after their types, which GCC takes only with `-fpermissive`."""
    spec = importlib.util.find_spec("jaxlib")
    if spec is None or spec.origin is None:
        raise SystemExit("building the native kernel needs jaxlib, for the header of XLA's custom calls")
    return ["-isystem", str(Path(spec.origin).parent / "include"), "-fpermissive"]


def build(folder: Path, flags: list[str], compiler: list[str] | None = None, target: str | None = None) -> list[Path]:
    """Compile the libraries. With a `target` such as `aarch64-macos`, Zig cross-compiles them."""
    is_x86 = (target or platform.machine()).lower().startswith(("x86_64", "amd64"))
    suffix = ".dll" if ("windows" in target if target else os.name == "nt") else ".so"
    if target or not (compiler := compiler or system_compiler()):
        compiler = [*ZIG, "-mcpu=baseline", "-s", *(["-target", target] if target else [])]
    sources = sorted(map(str, (NATIVE / "src").glob("*.cpp")))
    folder.mkdir(parents=True, exist_ok=True)

    def compiled(name: str) -> Path:
        # A process that has the old library loaded must not see it change.
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            fresh = Path(scratch, f"kernel_{name}{suffix}")
            own = [*FLAGS, *flags, *X86_INSTRUCTION_SETS[name], *_xla_flags()]
            subprocess.run([*compiler, *own, *sources, "-o", str(fresh)], check=True)
            return fresh.replace(folder / fresh.name)

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return list(pool.map(compiled, reversed(X86_INSTRUCTION_SETS) if is_x86 else ["baseline"]))


class KernelHook(BuildHookInterface):  # type: ignore[type-arg]
    """Builds in the source tree, so that Python finds the kernel when it is started in a clone too."""

    def dependencies(self) -> list[str]:
        return [] if system_compiler() else ["ziglang>=0.14"]

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        libraries = build(NATIVE / "lib", ["-O3"])
        build_data["artifacts"] += [library.relative_to(NATIVE.parent.parent).as_posix() for library in libraries]
        build_data["pure_python"] = False
        build_data["tag"] = "py3-none-" + sysconfig.get_platform().replace("-", "_").replace(".", "_")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--strict", action="store_true", help="turn warnings into errors")
    parser.add_argument("--sanitize", action="store_true", help="with the address and undefined-behaviour sanitizers")
    parser.add_argument("--target", help="cross-compile with Zig, for a target such as aarch64-macos")
    parser.add_argument("--out", type=Path, default=NATIVE / "lib")
    options = parser.parse_args()
    flags = [*(SANITIZERS if options.sanitize else ["-O3"]), *WARNINGS * options.strict]
    # The sanitizers replace parts of the shared C++ library.
    build(options.out, flags, [os.environ.get("CXX", "c++")] if options.sanitize else None, options.target)


if __name__ == "__main__":
    main()
