"""SMT-LIB terms as expressions and formulas. Equal subterms become one object."""

from __future__ import annotations

import functools
import itertools
import operator
import re
from collections.abc import Callable, Generator, Iterator
from typing import Any, NamedTuple, TypeAlias

from polysa_jax.formats.smtlib.sexpr import Node, Quoted, text_of
from polysa_jax.formats.text import MINUS_SIGNS
from polysa_jax.model import signs
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.expressions import Linear, Variable, total
from polysa_jax.model.formulas import FALSE, TRUE, And, Formula, Or
from polysa_jax.model.numbers import ONE, parse_number

MAX_EXPANSION = 250_000
"""Terms that `define-fun` and `distinct` may add to those written out."""
_LONG_SUM = 256
_RELATIONS = {"<": signs.LT, "<=": signs.LE, "≤": signs.LE, ">": signs.GT, ">=": signs.GE, "≥": signs.GE}
_INTEGER = ("div", "mod", "to_int", "is_int", "divisible")
_NUMERIC = re.compile(rf"[-{MINUS_SIGNS}]?\.?[0-9]")

Term: TypeAlias = Linear | Formula
_Evaluation: TypeAlias = Generator[Any, Any, Term]


class Macro(NamedTuple):
    parameters: list[tuple[str, str]]
    body: Any


def sort_of(term: Term) -> str:
    return "Bool" if isinstance(term, Formula) else "Real"


def malformed(node: Any) -> InputError:
    return InputError(f"malformed {shorten(text_of(node))}")


def _choice(condition: Formula, then: Formula, otherwise: Formula) -> Formula:
    return And((Or((~condition, then)), Or((condition, otherwise))))


def _summands(node: Node) -> Iterator[tuple[Any, bool]]:
    """The operands of nested sums and differences, each with whether it is negated."""
    stack: list[tuple[Any, bool]] = [(node, False)]
    while stack:
        item, negated = stack.pop()
        if isinstance(item, Node) and len(item) > 1 and item[0] in ("+", "-"):
            flips = [item[0] == "-" and (at > 1 or len(item) == 2) for at in range(1, len(item))]
            stack += reversed([(part, negated != flip) for part, flip in zip(item[1:], flips, strict=True)])
        else:
            yield item, negated


class Terms:
    """`define` is told the formulas that tie each hidden variable to its term."""

    def __init__(self, define: Callable[[Variable, Formula], None]) -> None:
        self.define = define
        self.symbols: dict[str, Term | Macro] = {}
        self.named: list[tuple[str, Term]] = []
        self.shared: dict[Any, tuple[Term, Any]] = {}
        self.decide: Callable[[Formula], bool] | None = None
        """While set, an `ite` takes the branch that this picks."""
        self.serial, self.expanded = itertools.count(), 0

    def evaluate(self, item: Any) -> Term:
        self.scope: dict[str, list[Term]] = {}
        self.expanding: set[str] = set()
        if not isinstance(item, Node):
            return self.leaf(item)
        stack, value = [(item, self.compound(item))], None
        while stack:
            node, evaluation = stack[-1]
            try:
                needed = evaluation.send(value)
                if isinstance(needed, Node):
                    stack.append((needed, self.compound(needed)))
                    value = None
                else:
                    value = self.leaf(needed)
            except StopIteration as finished:
                stack.pop()
                value = finished.value
            except InputError as error:
                raise InputError(error.cause, node.line) from None
        assert value is not None
        return value

    def spend(self, count: int) -> None:
        self.expanded += count
        if self.expanded > MAX_EXPANSION:
            raise InputError(f"define-fun and distinct expand past the limit of {MAX_EXPANSION:,} terms")

    def leaf(self, word: str) -> Term:
        if isinstance(word, Quoted) or not _NUMERIC.match(word) or word in self.symbols:
            if bound := self.scope.get(word):
                return bound[-1]
            known = self.symbols.get(word, {"true": TRUE, "false": FALSE}.get(word))
            if known is None:
                raise InputError(f"unknown name {shorten(word)!r}")
            if isinstance(known, Macro):
                raise InputError(f"{shorten(word)} needs {len(known.parameters)} arguments")
            return known
        if word not in self.shared:
            self.shared[word] = Linear({}, parse_number(word)), None
        return self.shared[word][0]

    def compound(self, node: Node) -> _Evaluation:
        if not node or isinstance(node[0], Node):
            raise InputError(f"{shorten(text_of(node))} is not a term of linear real arithmetic")
        head, *rest = node
        self.spend(bool(self.expanding))
        if head in ("forall", "exists"):
            raise InputError(f"quantifiers ({head}) are not supported")
        if head == "let":
            return (yield from self.let(node))
        if head in ("!", "as") and rest:
            value: Term = yield rest[0]
            for key, name in itertools.pairwise(rest[1:]):
                if key == ":named" and isinstance(name, str):
                    self.named.append((str(name), value))
            return value
        operands = list(_summands(node)) if head in ("+", "-") and rest else [(item, False) for item in rest]
        arguments = []
        for item, negated in operands:
            argument = yield item
            arguments.append(self.apply_once("-", [argument]) if negated else argument)
        head = "+" if head == "-" and rest else head
        key = (head, *map(id, arguments))
        if key in self.shared:
            return self.shared[key][0]
        if isinstance(macro := self.symbols.get(head), Macro):
            if [sort_of(argument) for argument in arguments] != [sort for _, sort in macro.parameters]:
                raise InputError(f"{shorten(head)} takes ({' '.join(sort for _, sort in macro.parameters)})")
            if head in self.expanding:
                raise InputError(f"{shorten(head)} is defined in terms of itself")
            outer = self.scope
            self.expanding.add(head)
            self.scope = {name: [argument] for (name, _), argument in zip(macro.parameters, arguments, strict=True)}
            value = yield macro.body
            self.scope = outer
            self.expanding.remove(head)
            return self.share(key, value, arguments)
        return self.apply_once(head, arguments)

    def share(self, key: Any, value: Term, arguments: list[Any]) -> Term:
        if self.decide is None:
            self.shared[key] = value, arguments  # holding the arguments keeps their ids unique
        return value

    def apply_once(self, head: str, arguments: list[Any]) -> Term:
        key = (head, *map(id, arguments))
        return self.shared[key][0] if key in self.shared else self.share(key, self.apply(head, arguments), arguments)

    def let(self, node: Node) -> _Evaluation:
        if len(node) != 3 or not isinstance(node[1], Node):
            raise malformed(node)
        bindings = {}
        for pair in node[1]:
            if not isinstance(pair, Node) or len(pair) != 2 or not isinstance(pair[0], str) or pair[0] in bindings:
                raise malformed(pair)
            bindings[pair[0]] = yield pair[1]
        for name, value in bindings.items():
            self.scope.setdefault(name, []).append(value)
        body: Term = yield node[2]
        for name in bindings:
            self.scope[name].pop()
        return body

    def apply(self, head: str, arguments: list[Any]) -> Term:
        head = "-" if head and head in MINUS_SIGNS else head
        sorts = [sort_of(argument) for argument in arguments]

        def expect(sort: str, least: int, most: float = float("inf")) -> None:
            if not least <= len(sorts) <= most or set(sorts) - {sort}:
                raise InputError(f"{head} cannot take ({shorten(' '.join(sorts))})")

        match head:
            case "and" | "or":
                expect("Bool", 0)
                return (And if head == "and" else Or)(tuple(arguments))
            case "not":
                expect("Bool", 1, 1)
                return ~arguments[0]
            case "=>" | "implies":
                expect("Bool", 2)
                return Or((*(~argument for argument in arguments[:-1]), arguments[-1]))
            case "xor":
                expect("Bool", 2)
                return functools.reduce(lambda left, right: left != right, arguments)
            case "=":
                expect(sorts[0] if sorts else "", 2)
                return And(tuple(itertools.starmap(operator.eq, itertools.pairwise(arguments))))
            case "distinct":
                expect(sorts[0] if sorts else "", 2)
                self.spend((len(arguments) - 2) * (len(arguments) + 1) // 2)
                return And(tuple(left != right for left, right in itertools.combinations(arguments, 2)))
            case "ite":
                if len(sorts) != 3 or sorts[0] != "Bool" or sorts[1] != sorts[2]:
                    expect("", 0, -1)
                return self.ite(*arguments)
            case _ if head in _RELATIONS:
                expect("Real", 2)
                return And(
                    tuple(left.compare(_RELATIONS[head], right) for left, right in itertools.pairwise(arguments))
                )
            case "abs" | "to_real":
                expect("Real", 1, 1)
                return arguments[0] if head == "to_real" else self.ite(arguments[0] >= 0, arguments[0], -arguments[0])
            case "+" | "-" | "*" | "/":
                expect("Real", 1 + (head == "/"))
                return self.arithmetic(head, arguments)
        if head in _INTEGER:
            raise InputError(f"{head} belongs to Int, which is not supported: polysa_jax solves over the reals")
        raise InputError(f"unknown function {shorten(head)!r}")

    def arithmetic(self, head: str, arguments: list[Any]) -> Linear:
        first, *rest = arguments = [self.shortened(one) if head == "+" else one for one in arguments]
        if head in "+-":
            value = (
                -first if head == "-" and not rest else total([first, *(rest if head == "+" else (-r for r in rest))])
            )
        else:
            value = functools.reduce(lambda left, right: left * right if head == "*" else left / right, arguments)
        if not isinstance(value, Linear):
            raise InputError(f"{shorten(repr(value))} is non-linear, which QF_LRA does not allow")
        return value

    def ite(self, condition: Formula, then: Any, otherwise: Any) -> Term:
        if self.decide is not None:
            return then if self.decide(condition) else otherwise
        if isinstance(then, Formula):
            return _choice(condition, then, otherwise)
        return self.defined(lambda value: _choice(condition, value == then, value == otherwise))

    def shortened(self, term: Linear) -> Linear:
        """A variable for a very long sum: `let` chains that keep adding to one would take quadratic space."""
        if len(term.terms) <= _LONG_SUM or self.decide is not None:
            return term
        if (key := ("|", id(term))) not in self.shared:
            self.share(key, self.defined(lambda value: value == term), [term])
        return self.shared[key][0]  # type: ignore[return-value]

    def defined(self, definition: Callable[[Linear], Formula]) -> Linear:
        variable = Variable(f"term|{next(self.serial)}", hidden=True)  # no symbol can hold a bar
        self.define(variable, definition(value := Linear({variable: ONE})))
        return value
