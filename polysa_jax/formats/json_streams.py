"""This module reads and writes a JSON object in which one member is a long list, an entry at a time."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import IO, Any

from polysa_jax.model.errors import InputError, shorten

MAX_VALUE = 256 << 20
"""One value may have this many characters, since each entry of the list, and each other member, is held whole."""
_LONGEST_TOKEN = 16
"""An error this near the end of what has been read may only mean that the rest is still to come."""
_SPACE = re.compile(r"[ \t\r\n\ufeff\x1a]*")


def _members(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Make an object's dictionary, and refuse a repeated name, which two readers could take differently."""
    if len(members := dict(pairs)) < len(pairs):
        raise ValueError("an object has two members of the same name")
    return members


_DECODER, _ENCODER = json.JSONDecoder(object_pairs_hook=_members), json.JSONEncoder(separators=(",", ":"))


class _JsonScanner:
    def __init__(self, chunks: Iterable[str]) -> None:
        self.chunks, self.text, self.at, self.line = iter(chunks), "", 0, 1

    def error(self, cause: str, at: int) -> InputError:
        return InputError(f"this is not valid JSON: {shorten(cause, 100)}", self.line + self.text.count("\n", 0, at))

    def read_on(self) -> bool:
        """Read more text, and say whether there was any.

        What is left at least doubles, so that a long value is not parsed too often.
        """
        parts, wanted = [self.text[self.at :]], len(self.text) - self.at
        if wanted > MAX_VALUE:
            raise InputError(f"one value is past the limit of {MAX_VALUE >> 20} MiB")
        for chunk in self.chunks:
            parts.append(chunk)
            if (wanted := wanted - len(chunk)) < 0:
                break
        self.line += self.text.count("\n", 0, self.at)
        self.text, self.at = "".join(parts), 0
        return len(parts) > 1

    def peek(self) -> str:
        """Return the next character that is no space, or an empty string at the end."""
        while (at := _SPACE.match(self.text, self.at).end()) == len(self.text):  # type: ignore[union-attr]
            self.at = at
            if not self.read_on():
                return ""
        self.at = at
        return self.text[at]

    def take(self, allowed: str) -> str:
        if not (found := self.peek()) or found not in allowed:
            raise self.error(f"expected {' or '.join(map(repr, allowed))}{'' if found else ', but it ends'}", self.at)
        self.at += 1
        return found

    def value(self) -> Any:
        self.peek()
        while True:
            try:
                found, end = _DECODER.raw_decode(self.text, self.at)
            except json.JSONDecodeError as error:
                may_go_on = error.pos > len(self.text) - _LONGEST_TOKEN or error.msg.startswith("Unterminated")
                failure = self.error(error.msg, error.pos)
                if not may_go_on or not self.read_on():
                    raise failure from None
            except (ValueError, RecursionError) as error:
                raise self.error(str(error), self.at) from None
            else:
                length = end - self.at
                if end <= len(self.text) - _LONGEST_TOKEN or not self.read_on():
                    self.at += length
                    return found

    def items(self, brackets: str) -> Iterator[None]:
        """Yield before each item of a list or an object, for the caller to take it."""
        self.take(brackets[0])
        if self.peek() == brackets[1]:
            self.at += 1
            return
        yield
        while self.take(f",{brackets[1]}") == ",":
            yield

    def names(self) -> Iterator[str]:
        """Yield the names of an object's members. The caller takes each value."""
        for _ in self.items("{}"):
            if not isinstance(name := self.value(), str):
                raise self.error("expected a name in quotes", self.at)
            self.take(":")
            yield name


def _entries(chunks: Callable[[], Iterable[str]], listed: str) -> Iterator[Any]:
    scanner = _JsonScanner(chunks())
    for name in scanner.names():
        if name == listed:
            yield from (scanner.value() for _ in scanner.items("[]"))
            return
        scanner.value()


def read(chunks: Callable[[], Iterable[str]], listed: str) -> Any:
    """Return the data, with an iterator for the member `listed`. That reads the text again, so any order will do."""
    scanner, data = _JsonScanner(chunks()), {}
    if scanner.peek() != "{":
        return scanner.value()
    for name in scanner.names():
        if name in data:
            raise scanner.error(f"there are two members named {name!r}", scanner.at)
        if name == listed and scanner.peek() == "[":
            for _ in scanner.items("[]"):
                scanner.value()
            data[name] = _entries(chunks, listed)
        else:
            data[name] = scanner.value()
    if scanner.peek():
        raise scanner.error("there is more text after the object", scanner.at)
    return data


def write(
    file: IO[bytes],
    head: Mapping[str, Any],
    listed: str,
    each: Callable[[Callable[[Any], None]], None] | None,
    most: int,
) -> None:
    """Write the members of `head`, and then a line for each entry that `each` hands over, up to `most` bytes."""
    size, separator = 0, ""

    def put(text: str) -> None:
        nonlocal size
        if (size := size + len(text)) > most:
            raise InputError(f"the text would be past the limit of {most >> 20:,} MiB")
        file.write(text.encode())

    def put_entry(entry: Any) -> None:
        nonlocal separator
        put(f"{separator}\n{_ENCODER.encode(entry)}")
        separator = ","

    put(json.dumps(head)[:-1])
    if each is not None:
        put(f', "{listed}": [')
        each(put_entry)
        put("\n]")
    put("}\n")
