"""`python -m experiments.gpu` compiles every program for an A100 with XLA's GPU compiler, without a GPU.

It needs the CUDA toolkit, and JAX's plugin for that toolkit in the version of JAX itself, such as
`pip install --no-deps jax-cuda13-pjrt jax-cuda13-plugin`. Nothing runs on a GPU, so this measures no GPU time.
It fails if a program does not compile, calls code on the CPU, or is a traced one with too many loops that wait.
"""

import argparse
import importlib.util
import os
import re
import shutil
from pathlib import Path

BATCH = 4096
A100 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048 core_count: 108 fpus_per_core: 64
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912 shared_memory_per_core: 167936
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_core_limit: 65536 registers_per_block_limit: 65536 l2_cache_size: 41943040
  memory_bandwidth: 2039000000000 clock_rate_ghz: 1.41 device_memory_size: 85000000000
  cuda_compute_capability { major: 8 }
}
platform_name: "CUDA" dnn_version_info { major: 9 minor: 10 } device_description_str: "A100"
"""
_CALLS_OFF_THE_GPU = re.compile(r'custom_call_target="((?!__cu|xla\.gpu)[^"]+)"')


def _compiled(name, function, arguments):
    """Compile a jitted function for the GPU. An argument that is no array is static."""
    import jax
    from jax.experimental import topologies

    (device,) = topologies.get_topology_desc("a100", "cuda", target_config=A100, topology="1x1x1").devices

    def placed(one):
        if not hasattr(one, "dtype"):
            return one
        return jax.ShapeDtypeStruct(one.shape, one.dtype, sharding=jax.sharding.SingleDeviceSharding(device))

    compiled = function.lower(*jax.tree.map(placed, arguments)).compile()
    if calls := set(_CALLS_OFF_THE_GPU.findall(compiled.as_text())):
        raise SystemExit(f"{name} calls code that is not the GPU's: {', '.join(sorted(calls))}")
    return compiled


def _traced_row(name, function, batch, counts_waits):
    import jax

    from experiments import gpu_programs

    scratch = []
    for is_double in (True, False):
        with jax.enable_x64(is_double):
            compiled = _compiled(name, jax.jit(jax.vmap(function)), (jax.tree.map(jax.typeof, batch),))
        text = compiled.as_text()
        loops = sum("known_trip_count" not in loop for loop in re.findall(r" while\(.*", text))
        if loops > gpu_programs.MOST_WAITING_LOOPS:
            raise SystemExit(f"{name} has {loops} loops that make the host wait")
        scratch.insert(0, f"{compiled.memory_analysis().temp_size_in_bytes / 2**20:,.0f} MiB")
    waits = f"{gpu_programs.waits(function, batch):,}" if counts_waits else "-"
    return [name, text.count(" fusion("), loops, text.count(" conditional("), waits, *scratch]


def _report(counts_waits):
    import jax

    from experiments import gpu_programs
    from experiments.harness import table

    launched = gpu_programs.launched_programs()
    with jax.enable_x64(True):
        for (name, _), program in launched.items():
            _compiled(name, *program)
    print(f"All {len(launched)} programs that the host launches compile.\n", flush=True)
    cases = gpu_programs.traced_programs(BATCH) | gpu_programs.model_programs(BATCH)
    rows = [_traced_row(name, *case, counts_waits) for name, case in cases.items()]
    header = ["traced program", "kernels", "loops that wait", "branches", "waits", "scratch, float32", "float64"]
    print(table(header, rows))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="compile everything, but do not count the waits")
    options = parser.parse_args()
    if (assembler := shutil.which("ptxas")) is None:
        print("Skipped: the CUDA toolkit is absent, since there is no ptxas on the PATH.")
    elif importlib.util.find_spec("jax_plugins") is None:
        print("Skipped: JAX's CUDA plugin is absent; see python -m experiments.gpu --help.")
    else:
        # JAX reads these when it is imported. Tuning a kernel would need a real GPU.
        flags = f"--xla_gpu_cuda_data_dir={Path(assembler).resolve().parents[1]} --xla_gpu_autotune_level=0"
        os.environ.update(JAX_PLATFORMS="cpu", XLA_FLAGS=flags, TF_CPP_MIN_LOG_LEVEL="2")
        _report(counts_waits=not options.quick)


if __name__ == "__main__":
    main()
