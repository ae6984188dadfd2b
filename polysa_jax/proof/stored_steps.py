"""This module converts the steps of a proof to and from JSON data.

Decoding raises KeyError, TypeError or ValueError for malformed data.
"""

from __future__ import annotations

import functools
import re
from collections.abc import Callable
from typing import Any

from gmpy2 import mpq

from polysa_jax.model import signs
from polysa_jax.model.errors import shorten
from polysa_jax.model.numbers import Rational, parse_number
from polysa_jax.model.system import Row, summed
from polysa_jax.proof import steps
from polysa_jax.proof.steps import Key, Lemmas, Step

_RATIO = re.compile(r"-?[0-9]+(/[1-9][0-9]*)?")
_MASKS = {symbol: mask for mask, symbol in signs.SYMBOL.items()}
_SHORT_NUMBER, _CACHED_NUMBERS = 12, 1 << 12
"""Short numbers are cached, since a proof has the same few over and over."""


def _parsed(text: str) -> Rational:
    if not _RATIO.fullmatch(text):
        raise ValueError(f"{shorten(text)!r} is not a whole number or a ratio")
    return mpq(text)


_parsed_once = functools.lru_cache(_CACHED_NUMBERS)(_parsed)


def of_type(kind: type, value: Any) -> Any:
    """Return the value, or raise TypeError unless it has exactly this type."""
    if type(value) is not kind:
        raise TypeError(f"expected {kind.__name__}, not {shorten(repr(value))}")
    return value


def number(text: Any) -> Rational:
    """Parse a number of a step.

    It may be longer than any input's, since without an exponent its length is its only cost.
    """
    return _parsed_once(text) if len(of_type(str, text)) <= _SHORT_NUMBER else _parsed(text)


def decimal(text: Any) -> Rational:
    """Parse a number of a solution or a claim, which a person may have written as a decimal."""
    return number(text) if _RATIO.fullmatch(of_type(str, text)) else parse_number(text)


def _index(value: Any) -> int:
    return value if type(value) is int else of_type(int, value)


def _indices(values: Any) -> tuple[int, ...]:
    return tuple(values) if set(map(type, of_type(list, values))) <= {int} else tuple(map(_index, values))


def _encoded_key(key: Key) -> Any:
    if isinstance(key, int):
        return key
    return {"terms": [[column, str(value)] for column, value in key.terms], "bound": str(key.bound)}


def _row(data: dict[str, Any], relation: int = signs.LE) -> Row:
    terms = summed((_index(column), number(value)) for column, value in data["terms"])
    return Row(terms, number(data["bound"]), relation)


def _key(data: Any) -> Key:
    return _row(data) if isinstance(data, dict) else _index(data)


def _encoded_multipliers(multipliers: dict[Key, Rational]) -> list[list[Any]]:
    return [[_encoded_key(key), str(weight)] for key, weight in multipliers.items()]


def _multipliers(data: dict[str, Any]) -> dict[Key, Rational]:
    return {_key(key): number(weight) for key, weight in data["multipliers"]}


def encoded(step: Step) -> dict[str, Any]:
    match step:
        case steps.Farkas(multipliers):
            return {"step": "farkas", "multipliers": _encoded_multipliers(multipliers)}
        case steps.Tighten(multipliers, bounds):
            listed = [[column, "<=" if is_upper else ">=", str(value)] for column, is_upper, value in bounds]
            return {"step": "tighten", "multipliers": _encoded_multipliers(multipliers), "bounds": listed}
        case steps.Learn(clause, literals):
            return {"step": "learn", "clause": clause, "literals": list(literals)}
        case steps.Propagate(clause, literals, hints, forgotten):
            lists = {"literals": list(literals), "hints": list(hints), "forget": list(forgotten)}
            return {"step": "propagate", "clause": clause, **lists}
        case steps.Branch(clause, order):
            return {"step": "branch", "clause": clause, "order": list(order)}
        case steps.Split(key, cases):
            return {"step": "split", "row": _encoded_key(key), "cases": [signs.SYMBOL[case] for case in cases]}
        case steps.IntegerSplit(terms, value, upper_first):
            row = _encoded_key(Row(terms, value, signs.LE))
            return {"step": "integer-split", "row": row, "first": ">" if upper_first else "<="}
        case steps.Unit(clause, literal):
            return {"step": "unit", "clause": clause, "literal": literal}
        case steps.Define(atom, Row() as row):
            return {"step": "define", "atom": atom, "row": _encoded_key(row), "relation": signs.SYMBOL[row.signs]}
        case steps.Define(atom, steps.Conjunction(parts)):
            return {"step": "conjunction", "atom": atom, "parts": list(parts)}
        case steps.OnGrid(unit, columns):
            return {"step": "grid", "unit": str(unit), "columns": list(columns)}
        case steps.Packing(container, boxes):
            axes = [[origin, str(low), str(high)] for origin, low, high in container]
            extents = [[[column, str(size)] for column, size in box] for box in boxes]
            return {"step": "packing", "container": axes, "boxes": extents}
        case steps.EmptyDomain(column):
            return {"step": "empty-domain", "column": column}
        case steps.Vanishes(atom):
            return {"step": "vanishes", "atom": atom}
    raise AssertionError(step)


def _integer_split(data: dict[str, Any]) -> Step:
    row = _row(data["row"])
    return steps.IntegerSplit(row.terms, row.bound, {"<=": False, ">": True}[data["first"]])


def _tighten(data: dict[str, Any]) -> Step:
    is_upper = {"<=": True, ">=": False}
    bounds = [steps.Bound(_index(column), is_upper[side], number(value)) for column, side, value in data["bounds"]]
    return steps.Tighten(_multipliers(data), bounds)


def _propagate(data: dict[str, Any]) -> Step:
    return steps.Propagate(_index(data["clause"]), *(_indices(data[name]) for name in ("literals", "hints", "forget")))


def _packing(data: dict[str, Any]) -> Step:
    container = [steps.Axis(_index(origin), number(low), number(high)) for origin, low, high in data["container"]]
    boxes = [[steps.Extent(_index(column), number(size)) for column, size in box] for box in data["boxes"]]
    return steps.Packing(container, boxes)


def _lemmas(data: dict[str, Any]) -> Lemmas:
    return Lemmas([steps.Lemma(_indices(one["literals"]), list(map(decoded, one["steps"]))) for one in data["lemmas"]])


_DECODERS: dict[str, Callable[[dict[str, Any]], Step | Lemmas]] = {
    "farkas": lambda data: steps.Farkas(_multipliers(data)),
    "tighten": _tighten,
    "learn": lambda data: steps.Learn(_index(data["clause"]), _indices(data["literals"])),
    "propagate": _propagate,
    "branch": lambda data: steps.Branch(_index(data["clause"]), _indices(data["order"])),
    "split": lambda data: steps.Split(_key(data["row"]), tuple(_MASKS[case] for case in of_type(list, data["cases"]))),
    "integer-split": _integer_split,
    "unit": lambda data: steps.Unit(_index(data["clause"]), _index(data["literal"])),
    "define": lambda data: steps.Define(_index(data["atom"]), _row(data["row"], _MASKS[data["relation"]])),
    "conjunction": lambda data: steps.Define(_index(data["atom"]), steps.Conjunction(_indices(data["parts"]))),
    "grid": lambda data: steps.OnGrid(number(data["unit"]), _indices(data["columns"])),
    "packing": _packing,
    "empty-domain": lambda data: steps.EmptyDomain(_index(data["column"])),
    "vanishes": lambda data: steps.Vanishes(_index(data["atom"])),
    "lemmas": _lemmas,
}


def decoded(data: dict[str, Any]) -> Step | Lemmas:
    return _DECODERS[of_type(dict, data)["step"]](data)
