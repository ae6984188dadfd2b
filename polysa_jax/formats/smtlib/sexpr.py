"""This module reads S-expressions without recursion, as the text arrives."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from typing import Any

from polysa_jax.formats.footprint import Footprint
from polysa_jax.formats.text import MINUS_SIGNS, located
from polysa_jax.model.errors import InputError

MAX_NESTING = 1_000_000
"""Generated scripts nest one `let` for each term, so the limit is generous."""
_NUMERAL = re.compile(rf"[-{MINUS_SIGNS}]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][-+−]?[0-9]+)?|[0-9]+/[0-9]+)")
_TOKEN = re.compile(r'\((?:[^();|"\n]*+\))?|[)\n]|;[^\n]*|\|[^|]*\|?|"(?:[^"]|"")*+"?|[^\s();|"]+')
"""This pattern takes a list of bare words on one line as one token."""
_PIECE = re.compile(r"(?s:.{1,16384})[^\s()]*+")
"""Text is split into tokens a piece at a time, since all its tokens would take many times its memory."""


class Quoted(str):
    """A `Quoted` is a symbol that was written between bars, so it is never a number or a keyword."""

    __slots__ = ()


class Node(list[Any]):
    """A `Node` is a parenthesised list, with the line on which it opens."""

    __slots__ = ("flat_text", "line")
    line: int
    flat_text: str
    """This is the list as written if it holds only bare words on one line, and is empty otherwise."""


def is_numeral(word: str) -> bool:
    """Say whether a word is a number, in the standard's forms or the signed and scientific ones of some tools."""
    return not isinstance(word, Quoted) and _NUMERAL.fullmatch(word) is not None


def commands(chunks: Iterable[str], footprint: Footprint) -> Iterator[tuple[Node, int]]:
    """Yield each top-level list as soon as it closes, with its number of words. No chunk may end inside a bare word."""
    stack: list[Node] = []
    line, words, in_comment, waiting = 1, 0, False, 0
    unfinished: list[str] = []
    for chunk in (piece[0] for whole in chunks for piece in _PIECE.finditer(whole)):
        if unfinished:
            unfinished.append(chunk)
            footprint.expect(words=(waiting := waiting + len(chunk)) // 8)
            if unfinished[0][0] not in chunk.replace('""', ""):  # a doubled quote closes no string
                continue
            chunk, unfinished, waiting = "".join(unfinished), [], 0
        chunk = ";" * in_comment + chunk
        with located(line):
            footprint.expect(words=words)
        for token in (tokens := _TOKEN.findall(chunk)):
            first = token[0]
            if token == "(":
                stack.append(node := Node())
                node.line, node.flat_text, words = line, "", words + 1
                if len(stack) > MAX_NESTING:
                    raise InputError(f"terms are nested past the limit of {MAX_NESTING:,}", line)
            elif first == "(" or (first == ")" and stack):
                if first == "(":
                    node = Node(token[1:-1].split())
                    node.line, node.flat_text, words = line, token, words + 1 + len(node)
                else:
                    node = stack.pop()
                if stack:
                    stack[-1].append(node)
                else:
                    yield node, words
                    words = 0
            elif first in "\n;":
                line += first == "\n"
            elif not stack:
                raise InputError(f"expected a command in parentheses, not {token[:30]!r}", line)
            elif first not in '|"':
                stack[-1].append(token)
                words += 1
            elif token.count(first) % 2:
                unfinished = [token]
            else:
                stack[-1].append(Quoted(token[1:-1]) if first == "|" else token)
                line, words = line + token.count("\n"), words + 1
        in_comment = bool(tokens) and tokens[-1][0] == ";"
    if unfinished:
        raise InputError(f"the {unfinished[0][0]} that opens here is never closed", line)
    if stack:
        raise InputError("the parenthesis that opens here is never closed", stack[0].line)


def text_of(item: Any) -> str:
    pieces, stack = [], [item]
    while stack:
        item = stack.pop()
        if isinstance(item, list):
            stack += [")", *reversed(item), "("]
        else:
            pieces.append(f"|{item}|" if isinstance(item, Quoted) else item)
    gaps = ("" if after == ")" or before == "(" else " " for before, after in zip(["(", *pieces], pieces, strict=False))
    return "".join(gap + piece for gap, piece in zip(gaps, pieces, strict=True))
