"""This module makes named constraints from the forms in which users list them."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from polysa_jax.model.errors import InputError, shorten, warn
from polysa_jax.model.formulas import Formula, Rows, as_formula
from polysa_jax.model.printing import indexed

_PLAIN = frozenset([str, int, bool, type(None)])
"""A value of these types cannot hold a misplaced constraint."""


def misplaced(constraint: Any, role: str) -> InputError:
    return InputError(
        f"{shorten(repr(constraint))} is a constraint, but stands in the place of {role}: "
        "put all the constraints in one list, as in [x <= 1, x >= 2]"
    )


def refuse_constraints(value: Any, role: str) -> None:
    """Raise InputError if an argument holds a constraint, which was probably meant to be one of a list."""
    if isinstance(value, Formula | Constraint):
        raise misplaced(value, role)
    if isinstance(value, list | tuple | set | frozenset | dict):
        for item in value.values() if isinstance(value, dict) else value:
            refuse_constraints(item, role)


@dataclass(frozen=True, eq=False, repr=False)
class Constraint:
    """A `Constraint` is one constraint of a problem, with the name and the line by which its author knows it.

    `Problem` makes these for you. You meet them in `problem.constraints`, in conflicts and in explanations.

    Attributes:
        formula: A comparison, or a logical combination of comparisons.
        name: Its name, if it has one.
        line: Its line, if it was read from text.
        hidden: Whether it only defines an auxiliary variable. Such a constraint is never blamed for a conflict.

    Examples:
        >>> ps.Constraint(ps.real("x") <= 5, "limit")
        limit: x <= 5
    """

    formula: Formula
    name: str | None = None
    line: int | None = None
    hidden: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.formula, Formula):
            object.__setattr__(self, "formula", as_formula(self.formula))
        if not (type(self.name) in _PLAIN and type(self.line) in _PLAIN and type(self.hidden) in _PLAIN):
            for value, role in ((self.name, "a name"), (self.line, "a line number"), (self.hidden, "`hidden`")):
                refuse_constraints(value, role)
        if self.formula.is_ambiguous:
            warn(
                f"{shorten(repr(self))} is about whole arrays: `a | b` says that all of a holds, or all of b, and `~a` "
                "that some entry fails. If you mean each entry on its own, write (a | b).all() or (~a).all(). "
                "If you do mean whole arrays, write a.all() | b.all() or ~a.all()"
            )

    def __repr__(self) -> str:
        line = f"line {self.line}: " if self.line else ""
        return f"{line}{self.name}: {self.formula}" if self.name else f"{line}{self.formula}"


def name_from(key: Any) -> str:
    refuse_constraints(key, "a name")
    return str(key)


def constraints_from(items: Any, name: str | None = None, keys: list[str] | None = None) -> Iterator[Constraint]:
    """Yield the constraints of a formula, a mapping of names to formulas, or nested iterables of these.

    The keys of the mappings that name constraints are added to `keys`.
    """
    if isinstance(items, Constraint):
        yield items if name is None else replace(items, name=name)
    elif isinstance(items, Mapping):
        for key, item in items.items():
            if keys is not None and not isinstance(item, Mapping):
                keys.append(name_from(key))
            yield from constraints_from(item, name_from(key), keys)
    elif isinstance(items, Rows):
        for place, part in zip(np.ndindex(items.shape), items.parts, strict=True):
            yield Constraint(part, name and indexed(name, place))
    elif isinstance(items, Iterable) and not isinstance(items, str | bytes):
        for index, item in enumerate(items):
            if name is None and type(item) is Constraint:
                yield item
            else:
                yield from constraints_from(item, name and f"{name}[{index}]", keys)
    else:
        yield Constraint(as_formula(items), name)


def warn_of_repeated_names(old: Iterable[Constraint], new: Iterable[Constraint]) -> None:
    """Warn if a new constraint reuses a name, since that looks like a way to replace the old one.

    The name of an array counts as used if those of its entries are.
    """
    if not (added := {str(one.name) for one in new if one.name}):
        return
    taken = {str(one.name) for one in old if one.name}
    arrays = [{name.partition("[")[0] for name in names} for names in (taken, added)]
    warn_of_names((added & (taken | arrays[0])) | (taken & arrays[1]))


def warn_of_names(repeated: Collection[str]) -> None:
    if repeated:
        warn(
            f"a constraint is already named {shorten(min(repeated))!r}. Both must hold, and their dual values go by "
            "number: choose another name, or leave the old constraint out"
        )
