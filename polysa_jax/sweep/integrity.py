"""This module checks whether a stored part still holds the rows that were written.

From version 2 on, a part's footer has a checksum of the whole file, and of the range and the settings that it is for.
An older part has none, so its rows are compared with its name, its footer and each other.
"""

from __future__ import annotations

import hashlib
import json
from typing import Any, NamedTuple

import numpy as np

from polysa_jax.exact.optimum import OptimumStatus
from polysa_jax.proof.outcome import Status
from polysa_jax.sweep.rows import METADATA_KEY, OPTIMA_COUNTS, ResultRows

PART_VERSION = 2
_MARK, _DIGITS = b"sha256 of this part: ", 64
BLANK_CHECKSUM = _MARK + b"0" * _DIGITS
"""The footer holds this while the checksum is worked out."""
_ROUNDING = 1e-9
"""A footer's sums may be off by this share, since their floats may have been added in another order."""


class Contents(NamedTuple):
    """`Contents` say what a part is for: a range of problems, and the columns that are the same in all its rows."""

    indices: range
    constants: dict[str, Any]


def sealed(data: bytes, contents: Contents) -> bytes:
    """Return the file with the right checksum, whatever digits stood in its place."""
    start = data.rindex(_MARK) + len(_MARK)
    purpose = json.dumps([contents.indices.start, contents.indices.stop, contents.constants], sort_keys=True)
    before, after = data[:start], data[start + _DIGITS :]
    return before + hashlib.sha256(purpose.encode() + before + after).hexdigest().encode() + after


def _codes(column: Any, words: tuple[str, ...]) -> np.ndarray:
    """Return the index of each entry in `words`, or raise ValueError for any other entry."""
    import pyarrow as pa
    import pyarrow.compute as pc

    codes = pc.index_in(column, pa.array(words))
    if codes.null_count:
        raise ValueError("a status is unknown to us")
    return codes.to_numpy()


def _rows_agree(table: Any, contents: Contents, tally: dict[str, Any]) -> bool:
    import pyarrow as pa

    table.validate(full=True)
    constants = contents.constants | {"seconds": tally["seconds"] / len(contents.indices)}
    own = {"value": "double"} if "optimal" in tally else {"truth": "string", "restart": "int32", "selections": "int32"}
    types = {"index": "int64", "status": "string", "reason": "string", **own}
    types |= {name: str(pa.scalar(value).type) for name, value in constants.items()}
    if {field.name: str(field.type) for field in table.schema if field.nullable} != types:
        return False
    if any(table[name].unique().to_pylist() != [value] for name, value in constants.items()):
        return False
    if "value" in table.column_names:
        names, value = np.array(OPTIMA_COUNTS)[_codes(table["status"], OPTIMA_COUNTS)], table["value"].to_numpy()
        unknown, counted = names == OptimumStatus.UNKNOWN, ResultRows.of_optima(names, value, []).tally
        is_consistent = (np.isnan(value) == (unknown | (names == OptimumStatus.INFEASIBLE))).all()
    else:
        status, truth = (_codes(table[name], tuple(map(str, Status))) for name in ("status", "truth"))
        unknown, counted = (
            status == Status.UNKNOWN,
            ResultRows.of_verdicts({"status": status, "truth": truth}, []).tally,
        )
        restart, selections = table["restart"].to_numpy(), table["selections"].to_numpy()
        last_restart = np.where(status == Status.SAT, constants["restarts"] - 1, -1)
        is_consistent = ((unknown | (status == truth)) & (restart >= -1) & (restart <= last_restart)).all()
        is_consistent &= (selections >= 0).all()
    return bool(
        is_consistent
        and np.array_equal(table["index"].to_numpy(), np.arange(contents.indices.start, contents.indices.stop))
        and all(map(str.isprintable, table["reason"].drop_null().unique().to_pylist()))
        and np.array_equal(table["reason"].is_valid().to_numpy(), unknown)
        and all(np.isclose(tally[name], total, _ROUNDING, 0, equal_nan=True) for name, total in counted.items())
    )


def tally_if_whole(data: bytes, contents: Contents) -> dict[str, Any] | None:
    """Return the counts in the file's footer, or None if it is damaged or is not the part with these contents."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    has_checksum = _MARK in data
    if has_checksum and sealed(data, contents) != data:
        return None
    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        tally = json.loads(file.metadata.metadata[METADATA_KEY])
        is_whole = has_checksum or (tally["version"] < PART_VERSION and _rows_agree(file.read(), contents, tally))
    except (pa.ArrowException, OSError, ValueError, KeyError, TypeError):
        return None
    return tally if is_whole else None
