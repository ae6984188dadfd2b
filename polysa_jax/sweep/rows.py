"""This module holds the rows of a part, and encodes them as Parquet."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from polysa_jax.exact.optimum import OptimumStatus
from polysa_jax.proof.outcome import Status

if TYPE_CHECKING:
    from jaxtyping import Float, Int, Shaped

METADATA_KEY, CHECKSUM_KEY = b"polysa", b"polysa.checksum"
COUNTS = ("sat", "unsat", "unknown", "missed")
OPTIMA_COUNTS = tuple(map(str, OptimumStatus))
VALUE_SUMS = ("value_sum", "value_squares")
"""These sums run over the finite optima, attained or not."""
RESERVED = frozenset(
    {*COUNTS, *OPTIMA_COUNTS, *VALUE_SUMS, "index", "status", "truth", "restart", "selections", "value", "reason"}
    | {"seconds", "function", "method", "restarts", "seed", "count", "miss_rate", "miss_low", "miss_high"}
    | {"mean_value", "mean_low", "mean_high"}
)
"""These are the columns of the rows and of the summary, which no axis of a grid may take."""
_CONSTANT_PIECE = 1 << 13
"""A constant column repeats one piece of this length, and so takes no memory for each row."""


class ResultRows(NamedTuple):
    """`ResultRows` hold what is known of each problem. `status` and `truth` hold places in `words`."""

    columns: dict[str, np.ndarray]
    words: Sequence[str]
    reasons: list[str]
    """Each unknown row has one reason."""
    tally: dict[str, Any]

    @classmethod
    def of_verdicts(cls, columns: dict[str, Int[np.ndarray, " B"]], reasons: list[str]) -> ResultRows:
        """Build the rows from the columns `status`, `truth`, `restart` and `selections`."""
        tally = {str(kind): int(np.count_nonzero(columns["status"] == int(kind))) for kind in Status}
        tally["missed"] = int(np.count_nonzero(columns["truth"] == int(Status.SAT))) - tally["sat"]
        return cls(columns, list(map(str, Status)), reasons, tally)

    @classmethod
    def of_optima(
        cls, names: Shaped[np.ndarray, " B"], value: Float[np.ndarray, " B"], reasons: list[str]
    ) -> ResultRows:
        """Build the rows of optima. The tally has the verdicts too, so that every part is counted in the same way."""
        marks = np.array([names == word for word in OPTIMA_COUNTS])
        tally: dict[str, Any] = dict(zip(OPTIMA_COUNTS, marks.sum(1).tolist(), strict=True))
        tally |= {"sat": len(names) - tally["infeasible"] - tally["unknown"], "unsat": tally["infeasible"], "missed": 0}
        finite = value[(names == OptimumStatus.OPTIMAL) | (names == OptimumStatus.UNATTAINED)]
        with np.errstate(all="ignore"):
            tally |= dict(zip(VALUE_SUMS, (float(finite.sum()), float(finite @ finite)), strict=True))
        return cls({"status": marks.argmax(0).astype(np.int8), "value": value}, OPTIMA_COUNTS, reasons, tally)


def encoded(rows: ResultRows, indices: range, constants: dict[str, Any], footer: dict[bytes, bytes]) -> bytes:
    """Return the rows as a Parquet file. The `constants` are further columns, and the `footer` is its metadata."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    def coded(codes: np.ndarray, texts: Sequence[str], missing: np.ndarray | None = None) -> Any:
        """Return a text column that is already coded, so that Parquet need not work out its dictionary."""
        return pa.DictionaryArray.from_arrays(codes, pa.array(texts, pa.string()), mask=missing, safe=False)

    def constant(value: Any) -> Any:
        """Return a constant column that repeats one short array, which stays in the cache."""
        if isinstance(value, str):
            return coded(np.zeros(count, np.int8), [value])
        piece = pa.repeat(value, min(count, _CONSTANT_PIECE))
        return pa.chunked_array([piece[: count - start] for start in range(0, count, len(piece))])

    (columns, words, reasons, _), count = rows, len(indices)
    unknown = columns["status"] == words.index("unknown")
    arrays = {"index": np.arange(indices.start, indices.stop), **columns}
    arrays |= {name: coded(columns[name], words) for name in ("status", "truth") if name in columns}
    texts, reason = {text: code for code, text in enumerate(dict.fromkeys(reasons))}, np.zeros(count, np.int32)
    reason[unknown] = [texts[text] for text in reasons]
    arrays["reason"] = coded(reason, list(texts), ~unknown) if reasons else pa.nulls(count, pa.string())
    table = pa.table(arrays | {name: constant(value) for name, value in constants.items()})
    sink = pa.BufferOutputStream()
    # Without Arrow's schema in the file, the coded columns read back as plain text.
    with pq.ParquetWriter(
        sink,
        table.schema,
        use_dictionary=[name for name in table.column_names if name not in ("index", "value")],
        column_encoding={"index": "DELTA_BINARY_PACKED"},
        write_statistics=["index"],
        store_schema=False,
    ) as writer:
        writer.write_table(table)
        writer.add_key_value_metadata(footer)
    return sink.getvalue().to_pybytes()
