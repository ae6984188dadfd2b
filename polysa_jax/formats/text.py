"""This module turns bytes into text for every reader. It handles compression, encodings and line ends."""

from __future__ import annotations

import codecs
import contextlib
import io
import itertools
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

from polysa_jax.formats import compression
from polysa_jax.model.errors import InputError
from polysa_jax.model.expressions import Variable

MAX_BYTES = 256 << 20
"""A file is held whole, and a larger one would pass the limit on the problem's memory in any case."""
MINUS_SIGNS = "−–‐‑"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(data: bytes) -> str:
    """Return the text of a whole file, which may be compressed."""
    with compression.unpacking(io.BytesIO(data)) as file:
        return decode_plain(file.read(MAX_BYTES + 1))


def encoding_of(start: bytes) -> str | None:
    """Return the name of UTF-16 or UTF-32 if a text's first bytes show that encoding, and otherwise None."""
    encoding = next((name for mark, name in _MARKS if start.startswith(mark)), None)
    if encoding is None and start[:400].count(0) > len(start[:400]) / 4:
        return "utf-16-be" if start[0:400:2].count(0) > start[1:400:2].count(0) else "utf-16-le"
    return encoding


def decode_plain(data: bytes) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, or else Windows-1252. A wrong code page can change names, but no number."""
    if len(data) > MAX_BYTES:
        raise InputError(f"the text is past the limit of {MAX_BYTES >> 20} MiB")
    encoding = encoding_of(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding is not None:
            raise InputError(f"this looks like {encoding} text, but is damaged or binary") from None
        # Five bytes have no meaning in Windows-1252; they must still differ from each other in names.
        text = data.decode("latin-1").translate(WINDOWS)
    if "\0" in text:
        raise InputError("this is not a text file")
    return tidy(text)


WINDOWS = {code: bytes([code]).decode("cp1252", "ignore") or chr(code) for code in range(0x80, 0xA0)}


def tidy(text: str) -> str:
    return text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def numbered_lines(text: str, start: int = 0, stop: int | None = None) -> Iterator[tuple[int, str]]:
    """Yield the numbered lines of `text[start:stop]`. A list of them all would take many times the text's memory."""
    number, stop = text.count("\n", 0, start) + 1, len(text) if stop is None else stop
    while (end := text.find("\n", start, stop)) >= 0:
        yield number, text[start:end]
        number, start = number + 1, end + 1
    yield number, text[start:stop]


def refuse_colour_codes(line: str, number: int) -> None:
    """Raise InputError for a terminal's escape code, which could silently turn one name into another."""
    if "\x1b" in line:
        raise InputError("the line has a terminal's escape code: save the text without colours", number)


class located:
    """Add the place to an InputError that lacks it. This is a class, since a generator would be slow on each line."""

    def __init__(self, line: int | None = None, file: str | None = None) -> None:
        self.line, self.file = line, file

    def __enter__(self) -> None:
        return None

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, InputError):
            error.line, error.file = error.line or self.line, error.file or self.file


def read_text(path: str | os.PathLike[str]) -> str:
    with located(file=os.fspath(path)):
        try:
            if os.path.getsize(path) > MAX_BYTES:
                raise InputError(f"the file is past the limit of {MAX_BYTES >> 20} MiB")
            with open(path, "rb") as file:
                return decode(file.read(MAX_BYTES + 1))
        except OSError as error:
            raise InputError(f"cannot be read: {error.strerror or error}") from None


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """Yield a file that replaces the one at `path` only on success, and otherwise leaves it.

    Raise OSError on failure.
    """
    target = Path(path)
    if target.exists() and not target.is_file():  # a pipe or a device cannot be replaced
        with open(target, "wb") as file:
            yield file
        return
    target = target.resolve()
    partial = target.with_name(f".{target.name[:100]}.{os.getpid()}.partial")
    try:
        with open(partial, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


@contextlib.contextmanager
def writing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """Do as `replacing` does, with compression if the file's name asks for that, and raise InputError on failure."""
    try:
        with replacing(path) as file, compression.packing(file, os.fspath(path)) as packed:
            yield packed
    except OSError as error:
        raise InputError(f"cannot be written: {error.strerror or error}", file=os.fspath(path)) from None


def write_text(path: str | os.PathLike[str], text: str) -> None:
    with writing(path) as file:
        file.write(text.encode(errors="backslashreplace"))


def unique_names(wanted: list[str]) -> list[str]:
    """Return the same names, with a number added to each repeat."""
    taken, seen, names = set(wanted), set(), []
    for index, name in enumerate(wanted):
        if name in seen:
            name = f"{name}_{index}"
            while name in taken:
                name += "_"
            taken.add(name)
        seen.add(name)
        names.append(name)
    return names


def variable_names(variables: Iterable[Variable]) -> list[str]:
    """List the names for a file. Auxiliary variables become `helper1` and so on, since their own names are digests."""
    numbers = itertools.count(1)
    return [variable.name if variable.term is None else f"helper{next(numbers)}" for variable in variables]
