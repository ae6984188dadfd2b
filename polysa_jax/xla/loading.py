"""This module brings a chunk to the device at a fixed length, so that a batch of another length compiles nothing."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from polysa_jax.kernels.region import Region
from polysa_jax.methods import MAX_SELECTIONS, Auto, Method
from polysa_jax.model.arrays import is_shared, off_the_mesh, on_device
from polysa_jax.model.batch import Batch
from polysa_jax.model.packing import Drawn, Packed, Source
from polysa_jax.model.sizes import bucket, coarse_bucket, power_of_two_above, power_of_two_below
from polysa_jax.xla import draw
from polysa_jax.xla.answers import Answers, blank, with_shared_matrices, without_disequations
from polysa_jax.xla.bases import ONE_CALL_CELLS, LpBatch
from polysa_jax.xla.conversion import widened
from polysa_jax.xla.lanes import Sizing
from polysa_jax.xla.launch import CHUNKS_AT_ONCE, Launcher
from polysa_jax.xla.options import XlaOptions
from polysa_jax.xla.runner import many_loops

_CPU_CELLS = 1 << 23
"""A program should end within a second or so, for the sake of time limits and Ctrl-C."""
_CPU_PADDED_CELLS = 1 << 22
"""Even a short batch writes all the padded rows. Past 32 MiB, their memory would be mapped afresh in every call."""
_MAX_CPU_PROBLEMS, _MAX_POLYSA_PROBLEMS = 8192, 2048
"""Even a batch of one fills and scans the answers of a whole chunk, and POLYSA keeps more for each problem."""
_CPU_CELLS_FOR_MINIMA, _MAX_CPU_MINIMA = 3 << 19, 2048
"""Even a batch of one fills a whole chunk's inverses, and a few thousand problems should keep two cores busy."""
_DRAWN_CELLS, _MAX_DRAWN_PROBLEMS = 1 << 25, 1 << 15
"""A drawn coefficient takes one byte, a sweep is long, and the host's work for a chunk is the same at any length."""
_ACCELERATOR_CELLS = 1 << 24
"""A short batch uploads a whole chunk too, and more than this would take longer than its search."""
_BYTES_PER_CELL = 64
"""A cell takes about this many bytes in a chunk's arrays, their padded copy, the answers and the tasks, each both
before and after a program."""


def capacity(shape: tuple[int, int, int, int], method: Method, sizing: Sizing, drawn: bool = False) -> int:
    """Return the length of a chunk on one device."""
    n, k, t, q = shape
    n = n if isinstance(method, Auto) else coarse_bucket(n)
    rows = bucket(k) * t * bucket(n)
    if t > 1 and not isinstance(method, Auto):
        rows += min(max(bucket(k) * t, method.selections or 0), MAX_SELECTIONS) * bucket(k) // 4
    cells = rows + (q + 2) * (n + 1)
    if t == 1 and rows > ONE_CALL_CELLS and isinstance(method, Auto):
        return sizing.lanes(cells, 1)  # every problem of the chunk takes a lane
    if sizing.memory is not None:
        room = sizing.memory / CHUNKS_AT_ONCE / _BYTES_PER_CELL
        fitting = min(room, _DRAWN_CELLS if drawn else _ACCELERATOR_CELLS) / cells
    elif not isinstance(method, Auto):
        fitting = min(_MAX_POLYSA_PROBLEMS * (1 + drawn), _CPU_CELLS / cells, _CPU_PADDED_CELLS / rows)
    elif drawn:
        fitting = min(_MAX_DRAWN_PROBLEMS, _DRAWN_CELLS / cells)
    else:
        fitting = min(_MAX_CPU_PROBLEMS, _CPU_CELLS / cells, _CPU_PADDED_CELLS / rows)
    return max(1, power_of_two_below(fitting) >> sizing.halvings)


def capacity_for_minima(shape: tuple[int, int, int, int], sizing: Sizing) -> int:
    """Return the length of a chunk of optima on one device. Each keeps its basis inverse, and takes its own search."""
    n, k, t, _ = shape
    most = capacity(shape, Auto(), sizing)
    if sizing.is_accelerator:
        return max(1, most // 2)
    return min(most, _MAX_CPU_MINIMA, power_of_two_below(_CPU_CELLS_FOR_MINIMA / (bucket(k) * t * bucket(n))))


def width(shape: tuple[int, int, int, int], options: XlaOptions, sizing: Sizing, drawn: bool) -> int:
    """Return `capacity`, cut to the user's `chunk_size` on an accelerator.

    On a CPU, a short chunk costs no more memory than it fills.
    """
    length = capacity(shape, options.method, sizing, drawn)
    return min(length, power_of_two_above(options.chunk_size or length)) if sizing.is_accelerator else length


def chunk_size(shape: tuple[int, int, int, int], options: XlaOptions, drawn: bool = False) -> int:
    """Return the length of a chunk on all devices together."""
    run = Launcher(options)
    return capacity(shape, options.method, run.sizing, drawn) * run.devices


class Loaded(NamedTuple):
    """`Loaded` holds a chunk on the device, as it was given."""

    batch: Batch
    box: tuple[Any, Any] | None
    c: Any
    misdrawn: Any
    """This marks the problems that the device may have drawn differently from the host. It is None if none is drawn."""


@jax.jit
def _dealt(array: Any, problems: Any) -> Any:
    array = widened(array, jnp.float64) if jnp.issubdtype(array.dtype, jnp.floating) else array
    return jnp.take(array, problems, axis=0, mode="clip")


def _uploaded(run: Launcher, source: Packed, c: np.ndarray | None, length: int) -> tuple[Batch, Any, Any]:
    """Upload the batch, the box and the costs. Arrays that are on a device already are padded there."""

    def lengthened(array: Any) -> Any:
        return run.execute(_dealt, array, run.problems(length)) if on_device(array) else run.staged(array, length)

    batch = jax.tree.map(off_the_mesh, source.batch)
    shared = {name: one for name in ("A", "D") if is_shared(one := getattr(batch, name)) and one.size}
    batch, box, c = jax.tree.map(lengthened, (replace(batch, **dict.fromkeys(shared)), source.box, c))
    once = {name: np.repeat(matrix[:1], run.devices, 0) for name, matrix in shared.items()}
    batch, box, c = run.upload((replace(batch, **once), box, c))
    return run(with_shared_matrices, batch) if shared else batch, box, c


def pad_in_box(batch: Batch, box: tuple[Any, Any] | None, c: Any) -> LpBatch:
    """Pad a chunk for the searches, which see the box in place of the bounds. The checks never see the box."""
    return LpBatch.of(batch if box is None else replace(batch, lower=box[0], upper=box[1]), c)


_jump_tables: dict[tuple[str | None, int, int], tuple[draw.Wide, draw.Wide]] = {}
"""The latest tables of `draw.jumps` stay on the device from chunk to chunk."""
_KEPT_JUMP_TABLES = 2
"""A heuristic and `auto`, which finds the truth about its misses, take turns with chunks of different lengths."""


def _jumps(run: Launcher, length: int, words: int) -> tuple[draw.Wide, draw.Wide]:
    if (tables := _jump_tables.get(key := (run.kind, length, words))) is None:
        for_problems = draw.Wide(*(part[run.problems(length)] for part in draw.jumps(length, words)))
        tables = run.upload(for_problems), run.upload(draw.jumps(words, 1, first=1), shared=True)
        _jump_tables[key] = tables
        for old in list(_jump_tables)[:-_KEPT_JUMP_TABLES]:
            _jump_tables.pop(old, None)
    return tables


def _drawn(run: Launcher, source: Drawn, length: int) -> tuple[Batch, Any]:
    family, words = source.family, source.family.shape.words
    for_problems, for_words = _jumps(run, length, words)
    stream = draw.stream_at(source.seed, source.indices.start * words)
    parameters, each = np.array([family.d, family.tightness], np.float64), np.int32(-(-len(source) // run.devices))
    shared = for_words, stream, parameters, each
    return run(draw.draw, for_problems, shared=shared, shape=family.shape, sizing=run.sizing)


def load(run: Launcher, source: Source, length: int, c: np.ndarray | None = None) -> Loaded:
    """Put the source's problems at the start of a chunk of this length on the device, with `c` as their costs."""
    if isinstance(source, Drawn):
        batch, misdrawn = _drawn(run, source, length)
        return Loaded(batch, None, None, misdrawn)
    return Loaded(*_uploaded(run, source, c, length), None)


def tasks_of(run: Launcher, loaded: Loaded) -> LpBatch:
    """Return the chunk as `auto` searches it."""
    return run(pad_in_box, without_disequations(loaded.batch), loaded.box, loaded.c)


@many_loops
def start(rows: Region | Batch, bits: Any, misdrawn: Any, t: int) -> Answers:
    """Make blank answers. The wanted problems come as packed bits, since a chunk may be far longer than its batch."""
    wanted = jnp.unpackbits(bits[0], count=len(rows.b)).astype(bool)
    return blank(rows, wanted if misdrawn is None else wanted & ~misdrawn, t)


def blank_answers(run: Launcher, loaded: Loaded, rows: Region | Batch, wanted: Bool[np.ndarray, " B"]) -> Answers:
    """Make blank answers on the device for these padded rows. `wanted` covers only the chunk's first problems."""
    bits = np.packbits(run.staged(wanted, loaded.batch.b.shape[0], fill=False).reshape(run.devices, -1), axis=1)
    return run(start, rows, bits, loaded.misdrawn, t=loaded.batch.A.shape[2])
