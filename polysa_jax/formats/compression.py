"""This module handles gzip, bzip2 and xz. It knows them by their first bytes to read, and by extension to write."""

from __future__ import annotations

import contextlib
import importlib
import re
import zlib
from collections.abc import Iterator
from typing import IO, cast

from polysa_jax.model.errors import InputError

_MODULES = {".gz": "gzip", ".bz2": "bz2", ".xz": "lzma"}
_MARKS = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)",
    "xz": rb"\xfd7zXZ\0",
    "zip": rb"PK\x03\x04",
    "Zstandard": rb"\x28\xb5\x2f\xfd",
    "7z": rb"7z\xbc\xaf\x27\x1c",
}
_LONGEST_MARK = 10
_READERS = {"gzip": "gzip", "bzip2": "bz2", "xz": "lzma"}


def _suffix(name: str) -> str:
    return next((suffix for suffix in _MODULES if name.lower().endswith(suffix)), "")


def without_suffix(name: str) -> str:
    return name[: len(name) - len(_suffix(name))]


def packing(file: IO[bytes], name: str) -> contextlib.AbstractContextManager[IO[bytes]]:
    """Return a context that compresses what is written to the file, if its name asks for that."""
    if (suffix := _suffix(name)) == ".gz":  # without the name, which may be a temporary one
        return cast(IO[bytes], importlib.import_module("gzip").GzipFile("", "wb", fileobj=file))
    return importlib.import_module(_MODULES[suffix]).open(file, "wb") if suffix else contextlib.nullcontext(file)


@contextlib.contextmanager
def unpacking(file: IO[bytes]) -> Iterator[IO[bytes]]:
    """Yield the content of a compressed file from its start, or any other file as it is."""
    file.seek(0)
    start = file.read(_LONGEST_MARK)
    file.seek(0)
    if (kind := next((kind for kind, mark in _MARKS.items() if re.match(mark, start)), None)) is None:
        yield file
        return
    if kind not in _READERS:
        raise InputError(f"this is {kind} data: unpack it first, or use {', '.join(_READERS)}")
    module = importlib.import_module(_READERS[kind])  # some builds of Python lack one, which only its files need
    try:
        with module.open(file) as plain:
            yield plain
    except (OSError, EOFError, zlib.error, getattr(module, "LZMAError", OSError)) as error:
        raise InputError(f"the {kind} data is damaged: {error}") from None
