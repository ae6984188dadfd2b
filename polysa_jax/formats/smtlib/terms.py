"""This module evaluates SMT-LIB terms with their names, scopes and macros. Equal subterms become one object."""

from __future__ import annotations

import itertools
import math
from collections.abc import Generator, Iterator
from typing import Any, NamedTuple, TypeAlias

from polysa_jax.formats.smtlib.operators import NotLinear, Operators
from polysa_jax.formats.smtlib.sexpr import Node, Quoted, is_numeral, text_of
from polysa_jax.formats.smtlib.sorts import (
    CORE_SYMBOLS,
    COUNTING,
    Term,
    Unsupported,
    Whole,
    bare,
    fits,
    result_sort,
    sort_of,
    with_sort,
)
from polysa_jax.formats.text import MINUS_SIGNS
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.expressions import Linear
from polysa_jax.model.formulas import FALSE, TRUE
from polysa_jax.model.numbers import ONE, Rational

_LONG_SUM = 256
"""A longer sum gets a variable of its own, so that adding to it does not copy it again and again."""
_LEVELS_PER_CHECK = 1 << 12
"""The memory estimate is updated in steps, since doing it for each level would slow the reader."""
_CONSTANTS = {"true": TRUE, "false": FALSE, "and": TRUE, "or": FALSE}
"""z3 prints a conjunction or a disjunction of nothing as the bare word."""
_NOT_SYMBOLS = frozenset(f'0123456789.-{MINUS_SIGNS}":#')
"""A bare word that starts with one of these may be a number, a string or a keyword."""
_PLAIN_FUNCTIONS = CORE_SYMBOLS - {"-"}
"""No macro can take these names, and they apply to their operands as those stand."""
_REMEMBERED_TEXTS = 1 << 16
"""The limit keeps the table of flat terms small where few repeat."""
_PLACEHOLDERS: dict[str, Term] = {"Bool": TRUE, "Real": Linear({}), "Int": Whole(Linear({}))}

_Evaluation: TypeAlias = Generator[Any, Any, Term]


class Macro(NamedTuple):
    parameters: list[tuple[str, str]]
    sort: str
    body: Any
    age: int
    """A body sees only macros of a lower age, even if a later one takes the name of a built-in function."""


def malformed(node: Any) -> InputError:
    return InputError(f"malformed {shorten(text_of(node))}")


def _at(node: Node, error: NotLinear | InputError) -> InputError:
    """Give an error the line of the innermost term in which it arose."""
    if isinstance(error, NotLinear):
        return Unsupported(f"{shorten(text_of(node))} is non-linear, which is not supported", node.line)
    return type(error)(error.cause, error.line or node.line)


def require_symbol(name: str) -> str:
    """Return a name that is being bound, or raise InputError if it is a number."""
    if name[:1].isdigit() and is_numeral(name):
        raise InputError(f"{shorten(name)} is a number; as a name it needs bars: |{shorten(name)}|")
    return str(name)


def _summands(node: Node) -> Iterator[tuple[Any, bool]]:
    """Yield the operands of nested sums and differences, each with whether it is negated."""
    stack: list[tuple[Any, bool]] = [(node, False)]
    while stack:
        item, negated = stack.pop()
        if not isinstance(item, Node) or len(item) < 2 or item[0] not in ("+", "-"):
            yield item, negated
        elif item[0] == "+" or len(item) == 2:
            stack += zip(item[:0:-1], itertools.repeat(negated != (item[0] == "-")))
        else:
            stack += (*zip(item[:1:-1], itertools.repeat(not negated)), (item[1], negated))


class Terms:
    def __init__(self, operators: Operators, sorts: dict[str, str]) -> None:
        self.operators, self.sorts = operators, sorts
        self.symbols: dict[str, Term | Macro] = {}
        self.named: list[tuple[str, Term]] = []
        self.shared: dict[Any, tuple[Term, Any]] = {}
        self.spare_texts = _REMEMBERED_TEXTS
        self.numeral_sort = "Int"
        """A numeral without a point is a Real in the logics that have no Int."""
        self.checking: str | None = None
        """This names the macro whose body is being read for its sorts alone. Placeholders then stand for all values."""

    def sort_named(self, name: str) -> str:
        """Return the sort of this name, or an empty string. A script over the reals may define its own `Int`."""
        return self.sorts.get(name, "Int" if name == "Int" else "")

    def evaluate(self, item: Any, scope: dict[str, list[Term]] | None = None) -> Term:
        self.scope = scope or {}
        self.horizon: float = math.inf
        """The horizon is the age of the macro that is being expanded."""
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
                    if not len(stack) % _LEVELS_PER_CHECK:
                        self.operators.footprint.expect(terms=2 * len(stack))
                else:
                    value = self.leaf(needed)
            except StopIteration as finished:
                stack.pop()
                value = finished.value
            except (NotLinear, InputError) as error:
                raise _at(node, error) from None
        assert value is not None
        return value

    def check(self, name: str, macro: Macro) -> None:
        """Refuse a body with a free name or the wrong sort. One that we cannot solve may stay, as long as unused."""
        self.checking = name
        try:
            value = self.evaluate(macro.body, {name: [_PLACEHOLDERS[sort]] for name, sort in macro.parameters})
        except Unsupported:
            return
        finally:
            self.checking = None
        if not fits(value, macro.sort):
            raise InputError(f"the body of {shorten(name)} is {sort_of(value)}, where {macro.sort} belongs")

    def leaf(self, word: str) -> Term:
        is_symbol = isinstance(word, Quoted) or word[0] not in _NOT_SYMBOLS
        if not is_symbol:
            if (numeral := self.shared.get(word)) or is_numeral(word):
                if not word[0].isdigit() and (word in self.symbols or self.scope.get(word)):
                    short = shorten(word)
                    raise InputError(f"{short} could be a number or the name: write |{short}| for the name")
                as_real, as_written = numeral or self.new_numeral(word)
                return as_written if self.numeral_sort == "Int" else as_real
            is_symbol = word[0] not in '":#'
        if is_symbol and (bound := self.scope.get(word)):
            return bound[-1]
        if not is_symbol or ((known := self.symbols.get(word)) is None and (known := _CONSTANTS.get(word)) is None):
            if not isinstance(word, Quoted) and word[0].isdigit():
                self.operators.footprint.number(word)  # raises, and says what is wrong with it as a number
            raise InputError(f"unknown name {shorten(word)!r}")
        if isinstance(known, Macro):
            raise InputError(f"{shorten(word)} needs {len(known.parameters)} arguments")
        return known

    def new_numeral(self, word: str) -> tuple[Term, Term]:
        """Return a numeral's value as a Real, and as an Int if it is written as one."""
        self.operators.footprint.add(terms=1)
        value = Linear({}, self.operators.footprint.number(word))
        self.shared[word] = both = value, Whole(value) if word.lstrip("-").isdecimal() else value
        return both

    def compound(self, node: Node) -> _Evaluation:
        if not node:
            raise InputError("() is not a term of linear arithmetic")
        head, *rest = node
        if self.horizon < math.inf:
            self.operators.spend(1)
        if isinstance(head, Node):
            return (yield from self.indexed(node))
        if not isinstance(head, Quoted):
            if head in ("forall", "exists"):
                raise Unsupported(f"quantifiers ({head}) are not supported")
            if head in ("_", "match"):
                raise Unsupported(f"{shorten(text_of(node))} is not a term of linear arithmetic")
            if head == "let":
                return (yield from self.let(node))
            if head in ("!", "as") and rest:
                return self.annotated(node, (yield rest[0]))
        arguments = []
        for item, negated in _summands(node) if head in ("+", "-") and rest else zip(rest, itertools.repeat(False)):
            if (argument := self.flat(item) if isinstance(item, Node) else self.leaf(item)) is None:
                argument = yield item
            arguments.append(self.apply_once("-", [argument]) if negated else argument)
        if isinstance(macro := self.symbols.get(head), Macro) and macro.age < self.horizon:
            return (yield from self.expansion(head, macro, arguments))
        return self.apply_once("+" if head == "-" and rest else head, arguments)

    def flat(self, node: Node) -> Term | None:
        """Evaluate a term such as `(* 2 x)`, or return None. Such terms need no stack, and scripts repeat them."""
        if not node.flat_text or self.horizon < math.inf or not node or node[0] not in _PLAIN_FUNCTIONS:
            return None
        is_plain = self.checking is None and self.operators.model is None
        is_closed = is_plain and (not self.scope or self.scope.keys().isdisjoint(node))
        if is_closed and (known := self.shared.get(node.flat_text)) and known[1] == self.numeral_sort:
            return known[0]
        try:
            value = self.apply_once(node[0], [self.leaf(word) for word in node[1:]])
        except (NotLinear, InputError) as error:
            raise _at(node, error) from None
        if is_closed and self.spare_texts:
            self.shared[node.flat_text], self.spare_texts = (value, self.numeral_sort), self.spare_texts - 1
        return value

    def annotated(self, node: Node, value: Term) -> Term:
        if node[0] == "as":
            if len(node) != 3 or not fits(value, sort := self.sort_named(text_of(node[2]).strip("|"))):
                raise InputError(f"in {shorten(text_of(node))}, the term is {sort_of(value)}")
            value = with_sort(value, sort)
        for key, name in itertools.pairwise(node[2:]):
            if key == ":named" and isinstance(name, str) and self.checking is None:
                self.named.append((name, value))
        return value

    def expansion(self, name: str, macro: Macro, arguments: list[Term]) -> _Evaluation:
        sorts = [sort for _, sort in macro.parameters]
        if len(arguments) != len(sorts) or not all(map(fits, arguments, sorts)):
            raise InputError(f"{shorten(name)} takes ({' '.join(sorts)})")
        if self.checking is not None:
            return _PLACEHOLDERS[macro.sort]
        arguments = list(map(bare, arguments))
        if (key := (macro.age, *map(id, arguments))) in self.shared:
            return with_sort(self.shared[key][0], macro.sort)
        outer = self.scope, self.horizon
        given = zip(macro.parameters, arguments, strict=True)
        self.scope, self.horizon = {name: [with_sort(argument, sort)] for (name, sort), argument in given}, macro.age
        value = yield macro.body
        self.scope, self.horizon = outer
        return with_sort(self.share(key, bare(value), arguments), macro.sort)

    def indexed(self, node: Node) -> _Evaluation:
        """Evaluate `((_ at-most k) a b)`, and `((_ pble k 2 3) a b)` with a weight for each argument."""
        head, *rest = node
        if len(head) < 3 or head[0] != "_" or not isinstance(head[1], str) or head[1] not in COUNTING:
            raise Unsupported(f"{shorten(text_of(head))} is not a function of linear arithmetic")
        limit, *weights = map(self.index, head[2:])
        if len(weights) != (len(rest) if head[1].startswith("pb") else 0):
            raise malformed(head)
        arguments = []
        for item in rest:
            arguments.append((yield item))
        sort = result_sort(f"_ {head[1]}", tuple(map(type, arguments)))
        if self.checking is not None:
            return _PLACEHOLDERS[sort]
        if (key := (f"_ {head[1]}", limit, *weights, *map(id, arguments))) in self.shared:
            return self.shared[key][0]
        flags = list(map(self.flag, arguments))
        value = self.operators.counting(COUNTING[head[1]], limit, weights or [ONE] * len(rest), arguments, flags)
        return self.share(key, value, arguments)

    def flag(self, condition: Any) -> Term:
        """Return the condition's one 0-1 variable, so that counts over the same conditions meet in a linear program."""
        if (key := ("_ flag", id(condition))) in self.shared:
            return self.shared[key][0]
        return self.share(key, self.operators.flag(condition), [condition])

    def index(self, item: Any) -> Rational:
        negative = isinstance(item, Node) and len(item) == 2 and item[0] == "-"
        word = item[1] if negative else item
        if not isinstance(word, str) or not is_numeral(word):
            raise InputError(f"expected a number as an index, not {shorten(text_of(item))}")
        return self.operators.footprint.number(word) * (-1 if negative else 1)

    def share(self, key: Any, value: Term, arguments: list[Any]) -> Term:
        if self.operators.model is None:
            self.operators.footprint.add(terms=1, words=len(arguments))
            self.shared[key] = value, arguments  # holding the arguments keeps their ids unique
        return value

    def apply_once(self, head: str, arguments: list[Any]) -> Term:
        if self.checking is not None:
            try:
                return _PLACEHOLDERS[result_sort(head, tuple(map(type, arguments)))]
            except InputError:
                if head == self.checking:
                    raise InputError(f"{shorten(head)} is defined in terms of itself") from None
                raise
        sort = result_sort(head, kinds := tuple(map(type, arguments)))
        if Whole in kinds:
            arguments = [one.expression if isinstance(one, Whole) else one for one in arguments]
        if known := self.shared.get(key := (head, *map(id, arguments))):
            value: Any = known[0]
        else:
            operands = arguments
            if head == "+":
                operands = [one if len(one.terms) <= _LONG_SUM else self.shortened(one) for one in arguments]
            value = self.share(key, self.operators.apply(head, operands), arguments)
        is_whole = sort == "Int" and (head != "^" or value.constant.denominator == 1)  # a negative power is a fraction
        return Whole(value) if is_whole else value

    def shortened(self, term: Linear) -> Term:
        """Return a variable for a long sum, since `let` chains that keep adding to it would take quadratic space."""
        if self.operators.model is not None:
            return term
        if (key := ("|", id(term))) not in self.shared:
            self.share(key, self.operators.abbreviation(term), [term])
        return self.shared[key][0]

    def let(self, node: Node) -> _Evaluation:
        if len(node) != 3 or not isinstance(node[1], Node):
            raise malformed(node)
        bindings = {}
        for pair in node[1]:
            if not isinstance(pair, Node) or len(pair) != 2 or not isinstance(pair[0], str) or pair[0] in bindings:
                raise malformed(pair)
            bindings[require_symbol(pair[0])] = yield pair[1]
        for name, value in bindings.items():
            self.scope.setdefault(name, []).append(value)
        body: Term = yield node[2]
        for name in bindings:
            self.scope[name].pop()
        return body
