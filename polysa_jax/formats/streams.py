"""This module reads files that are too long to hold in memory, piece by piece."""

from __future__ import annotations

import codecs
import contextlib
import os
import tempfile
from collections.abc import Callable, Iterator
from typing import IO

from polysa_jax.formats import compression
from polysa_jax.formats.text import WINDOWS, encoding_of
from polysa_jax.model.errors import InputError

_BLOCK = 1 << 20
_UNDECODED = {0xDC00 + code: WINDOWS.get(code, chr(code)) for code in range(0x80, 0x100)}
"""Bytes that are not UTF-8 are read as Windows-1252, as in a whole file."""


def _require_within(size: int, most: int) -> None:
    if size > most:
        raise InputError(f"the text is past the limit of {most >> 20:,} MiB")


def _blocks(file: IO[bytes], most: int) -> Iterator[bytes]:
    size = 0
    while block := file.read(_BLOCK):
        _require_within(size := size + len(block), most)
        yield block


def _decoded(file: IO[bytes], most: int) -> Iterator[str]:
    decoder = None
    with compression.unpacking(file) as plain:
        for block in _blocks(plain, most):
            if decoder is None:
                encoding = encoding_of(block)
                decoder = codecs.getincrementaldecoder(encoding or "utf-8")(
                    "replace" if encoding else "surrogateescape"
                )
            yield text if (text := decoder.decode(block)).isascii() else text.translate(_UNDECODED)


@contextlib.contextmanager
def text_of(path: str | os.PathLike[str], most: int) -> Iterator[Callable[[], Iterator[str]]]:
    """Yield a function that reads the text from its start, in pieces. The file may be compressed, or be a pipe."""
    try:
        with contextlib.ExitStack() as stack:
            file: IO[bytes] = stack.enter_context(open(path, "rb"))
            if not file.seekable():
                pipe, file = file, stack.enter_context(tempfile.TemporaryFile())
                while file.tell() <= most and file.write(pipe.read(_BLOCK)):
                    pass
            _require_within(file.seek(0, os.SEEK_END), most)
            yield lambda: _decoded(file, most)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror or error}") from None
