"""This module writes problems and values as SMT-LIB text."""

from __future__ import annotations

import functools
import itertools
import math
import re
from typing import Any

from polysa_jax.formats.smtlib.sorts import CORE_SYMBOLS
from polysa_jax.formats.text import unique_names, variable_names
from polysa_jax.model import signs
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.expressions import Variable
from polysa_jax.model.numbers import exact
from polysa_jax.model.problem import Problem
from polysa_jax.model.system import Atom, Row, Terms

_BUILT_IN = CORE_SYMBOLS | {
    *("!", "_", "as", "let", "exists", "forall", "lambda", "match", "par"),
    *("xor", "implies", "iff", "if", "distinct", "abs", "div", "mod", "rem", "to_real", "to_int", "is_int", "^"),
}
"""Some solver refuses each of these as a name, even between bars."""
_RESERVED = _BUILT_IN | {
    *("assert", "echo", "exit", "pop", "push", "reset", "simplify", "include"),
    *("BINARY", "DECIMAL", "HEXADECIMAL", "NUMERAL", "STRING"),
}
"""These words need bars. The other commands have a hyphen, and so get bars anyway."""
_OPERATORS = {**signs.SYMBOL, signs.NE: "distinct"}


def symbol(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z_][A-Za-z0-9_.!]*", name) and name not in _RESERVED else f"|{name}|"


def numeral(value: Any, sort: str = "Real") -> str:
    """Write a number in this sort. A value that is not whole is written as a Real, whatever the sort."""
    value = exact(value)
    size = f"{abs(value.numerator)}{'' if sort == 'Int' and value.denominator == 1 else '.0'}"
    text = size if value.denominator == 1 else f"(/ {size} {value.denominator}.0)"
    return f"(- {text})" if value < 0 else text


def declared_sort(variable: Variable) -> str:
    return "Bool" if variable.boolean else "Int" if variable.integer else "Real"


def _joined(operator: str, parts: list[str], empty: str) -> str:
    return empty if not parts else parts[0] if len(parts) == 1 else f"({operator} {' '.join(parts)})"


def _legal(name: str) -> str:
    """Change a name into one that a symbol can have.

    No symbol can hold a bar or a backslash, bars do not hide a built-in name, and `@` and `.` start a solver's names.
    """
    name = re.sub(r"[|\\\x00-\x1f\ufeff]", "_", name)
    return f"{name}_" if name in _BUILT_IN else f"_{name}" if name[0] in "@." else name


def _common_denominator(row: Row) -> int:
    return math.lcm(row.bound.denominator, *(rate.denominator for _, rate in row.terms))


def unparse(problem: Problem) -> str:
    """Write a problem as an SMT-LIB script. In QF_LIA, a row is scaled until its numbers are whole."""
    system = (problem := problem.lifted()).system
    goals = [Row.of(objective.expression, signs.EQ, problem.columns) for objective in problem.objectives]
    has_reals = "Real" in map(declared_sort, system.variables) or any(_common_denominator(row) > 1 for row in goals)
    logic = "QF_LRA" if not system.integers else "QF_LIRA" if has_reals else "QF_LIA"
    number = functools.partial(numeral, sort="Int" if logic == "QF_LIA" else "Real")
    labels = {index: one.name for index, one in enumerate(problem.constraints) if one.name}
    wanted = [*variable_names(system.variables), *labels.values()]
    names = list(map(symbol, unique_names(list(map(_legal, wanted)))))
    labels = dict(zip(labels, names[len(system.variables) :], strict=True))

    def term_text(column: int, value: Any) -> str:
        if column in system.booleans:
            return f"(ite {names[column]} {number(value)} {number(0)})"
        name = f"(to_real {names[column]})" if logic == "QF_LIRA" and column in system.integers else names[column]
        return name if value == 1 else f"(* {number(value)} {name})"

    def sum_text(terms: Terms, constant: Any = 0) -> str:
        parts = list(itertools.starmap(term_text, terms))
        return _joined("+", parts + [number(constant)] * bool(constant), number(0))

    def atom_text(atom: Atom) -> str:
        if not isinstance(atom, Row):
            raise InputError(f"{logic} cannot hold the non-linear {shorten(repr(atom.expression))} != 0; write .csp")
        if system.is_literal(atom):
            name = names[atom.terms[0][0]]
            return f"(not {name})" if atom.signs & signs.EQ else name
        factor = _common_denominator(atom) if logic == "QF_LIA" else 1
        terms = tuple((column, rate * factor) for column, rate in atom.terms)
        return f"({_OPERATORS[atom.signs]} {sum_text(terms)} {number(atom.bound * factor)})"

    boxed = any(objective.independent for objective in problem.objectives)
    lines = ["(set-option :opt.priority box)"] * boxed + [f"(set-logic {logic})"]
    for name, variable in zip(names, system.variables, strict=False):
        lines.append(f"(declare-fun {name} () {declared_sort(variable)})")
    bounds = (row for row in system.bound_rows() if row.terms[0][0] not in system.booleans)
    lines += [f"(assert {atom_text(row)})" for row in bounds]
    groups: dict[int, list[str]] = {}
    for clause, origin in zip(system.clauses, system.origins, strict=True):
        if system.pins.isdisjoint(clause):  # the sort Bool says as much
            groups.setdefault(origin, []).append(_joined("or", [atom_text(system.atoms[a]) for a in clause], "false"))
    for origin, clauses in groups.items():
        text = _joined("and", clauses, "true")
        lines.append(f"(assert (! {text} :named {labels[origin]}))" if origin in labels else f"(assert {text})")
    for objective, row in zip(problem.objectives, goals, strict=True):
        lines.append(f"({'maximize' if objective.maximize else 'minimize'} {sum_text(row.terms, -row.bound)})")
    return "\n".join([*lines, "(check-sat)\n"])
