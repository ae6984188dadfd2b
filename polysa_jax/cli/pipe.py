"""This module reads standard input as it arrives, since an SMT-LIB script must be answered before the input ends."""

from __future__ import annotations

import itertools
import re
import sys
from collections.abc import Iterable, Iterator

from polysa_jax.formats.files import SMTLIB_COMMAND, format_of
from polysa_jax.formats.text import MAX_BYTES, decode_plain

_READ_SIZE = 1 << 16
"""A pipe holds this much on Linux, so one read empties it."""
_FIRST_COMMAND = re.compile(rb"(?:\xef\xbb\xbf)?(?:\s|;[^\r\n]*+)*+(\((?:[^);]|;[^\r\n]*+)*+(\))?|.)?", re.DOTALL)
"""The first group is missing while only comments have come, and the second until a parenthesis closes."""


def _pieces(blocks: Iterable[bytes]) -> Iterator[str]:
    """Yield text as it arrives, cut after a line end or a closing parenthesis, so that no word or letter is split."""
    held = bytearray()
    for block in blocks:
        cut = max(block.rfind(b"\n"), block.rfind(b")")) + 1
        if cut or len(held) > MAX_BYTES:
            yield decode_plain(bytes(held) + block[:cut])
            held.clear()
        held += block[cut:]
    yield decode_plain(bytes(held))


def piped_script(format: str | None) -> tuple[Iterator[str] | None, bytes]:
    """Return the pieces of a script if standard input starts like one, or else None and the bytes that were read."""
    blocks, start = iter(lambda: sys.stdin.buffer.read1(_READ_SIZE), b""), b""  # type: ignore[union-attr]
    for block in blocks:
        start += block
        opening = _FIRST_COMMAND.match(start)
        assert opening is not None
        if len(start) > 16 * _READ_SIZE or b"\0" in start or (opening[1] and opening[1][:1] != b"("):
            break  # UTF-16, compressed data and all else are read whole
        command = (opening[1] or b"").decode("latin-1")
        if command and (re.match(SMTLIB_COMMAND, command) if format is None else format_of("", format) == "smt2"):
            return _pieces(itertools.chain([start], blocks)), b""
        if opening[2]:
            break
    return None, start
