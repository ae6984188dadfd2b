"""This module defines `Problem`, which holds variables, named constraints and objectives."""

from __future__ import annotations

import functools
import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, TypeVar, cast

from polysa_jax.model.array_form import array_form
from polysa_jax.model.cases import TooManyCases, rewritten, with_all_terms_split
from polysa_jax.model.collector import collector_paused
from polysa_jax.model.constraints import (
    Constraint,
    constraints_from,
    misplaced,
    refuse_constraints,
    warn_of_names,
    warn_of_repeated_names,
)
from polysa_jax.model.costs import are_costs, cost_function, reusable
from polysa_jax.model.errors import InputError, integer_refusal, shorten
from polysa_jax.model.expressions import Expression, Linear, Variable, advice_for, as_expression, linear_form
from polysa_jax.model.formulas import AtomicFormula, Formula, subformulas
from polysa_jax.model.given import Given
from polysa_jax.model.lowering import is_auxiliary, lower
from polysa_jax.model.numbers import ONE, Rational
from polysa_jax.model.printing import counted
from polysa_jax.model.substitution import Substitution
from polysa_jax.model.system import System
from polysa_jax.model.terms import Form, as_written, spelled_together, with_inner_variables, within_bounds

_SHOWN_LINES = 12
_Initializer = TypeVar("_Initializer", bound=Callable[..., None])


@dataclass(frozen=True, eq=False, repr=False)
class Objective:
    expression: Linear
    maximize: bool
    independent: bool = False
    """An independent objective's optimum does not bind those after it, as under SMT-LIB's box priority."""

    @property
    def cost(self) -> Linear:
        """Return the function whose minimum is this objective's optimum."""
        return self.expression.scaled(-ONE) if self.maximize else self.expression

    @property
    def has_terms(self) -> bool:
        """Say whether the objective has piecewise terms."""
        return any(variable.term is not None for variable in self.expression.terms)

    def __repr__(self) -> str:
        return f"{'maximize' if self.maximize else 'minimize'} {self.expression}"


def objectives_from(goals: Any, maximize: bool) -> list[Objective]:
    """Make objectives from None, one expression or several."""
    if goals is None:
        return []
    if isinstance(goals, Formula) and goals.indicator is None:
        raise InputError(
            f"the objective {shorten(repr(goals))} is a constraint; to count where it holds, take its sum()"
        )
    objectives = []
    for goal in map(as_expression, goals if isinstance(goals, Iterable) and not isinstance(goals, str) else [goals]):
        if (linear := linear_form(goal)) is None:
            raise InputError(
                f"the objective {shorten(repr(goal))} is non-linear: objectives must be linear, or piecewise linear"
                f"{advice_for(goal)}"
            )
        objectives.append(Objective(linear, maximize))
    return objectives


def _declared(items: Any) -> Iterator[Variable]:
    if isinstance(items, Variable):
        yield items
    elif isinstance(items, Expression):
        yield from items.variables()
    elif isinstance(items, AtomicFormula) and items.indicator is not None:
        yield from items.difference.variables()
    elif isinstance(items, Formula | Constraint):
        raise misplaced(items, "`variables`")
    elif isinstance(items, Mapping):
        refuse_constraints(dict(items), "`variables`")
        yield from _declared(list(items))
    elif isinstance(items, Iterable) and not isinstance(items, str):
        for item in items:
            yield from (item,) if type(item) is Variable else _declared(item)
    else:
        raise InputError(f"expected a variable from ps.real or ps.reals, not {shorten(repr(items))}")


def _differences(constraints: Iterable[Constraint]) -> list[Expression]:
    """List what the constraints' comparisons compare with 0."""
    nodes = subformulas(constraint.formula for constraint in constraints)
    return [node.difference for node in nodes if isinstance(node, AtomicFormula)]


def _occurring(declared: Iterable[Variable], expressions: Iterable[Expression]) -> Iterable[Variable]:
    """List each variable once, in the order of appearance. Merging the dictionaries reuses their hashes."""
    found = dict.fromkeys(declared)
    for expression in expressions:
        for part in (expression,) if isinstance(expression, Linear) else expression.linear_parts():
            found.update(part.terms)
    return found


def _distinct(variables: Iterable[Variable]) -> tuple[Variable, ...]:
    by_name: dict[str, Variable] = {}
    for variable in variables:
        known = by_name.setdefault(variable.name, variable)
        if known is not variable and known != variable and variable.term is None:  # see `Term` on two spellings
            if known.parameter is not None or variable.parameter is not None:
                raise InputError(f"the parameter {variable.name} shares its name with another parameter or a variable")
            raise InputError(f"two variables share a name: {known.domain_text()} and {variable.domain_text()}")
    return tuple(by_name.values())


def _parameters_of(variables: Sequence[Variable]) -> dict[str, tuple[int, ...]]:
    """Return the shapes of the parameters that are among the variables or in their bounds."""
    bounds = (side for one in variables if one.parametric_bounds for side in one.parametric_bounds.sides)
    inside = with_inner_variables(_declared([side for side in bounds if side is not None]))
    shapes: dict[str, tuple[int, ...]] = {}
    for variable in itertools.chain(variables, inside):
        if (own := variable.parameter) is not None and shapes.setdefault(own.array, own.shape) != own.shape:
            raise InputError(f"two parameters are named {own.array}, with shapes {shapes[own.array]} and {own.shape}")
    for variable in variables if shapes else ():
        if variable.parameter is None and {variable.name, variable.name.rpartition("[")[0]} & shapes.keys():
            raise InputError(f"the variable {variable.name} shares its name with a parameter")
    return shapes


def _refusing_two_formulas(initializer: _Initializer) -> _Initializer:
    """Wrap the constructor so that `Problem(a, p)` raises InputError.

    A Boolean is a variable and a constraint at once, so only the way of calling shows that mistake.
    """

    @functools.wraps(initializer)
    def checked(self: Problem, *arguments: Any, **keywords: Any) -> None:
        if len(arguments) > 1 and isinstance(arguments[0], Formula | Constraint) and isinstance(arguments[1], Formula):
            raise misplaced(arguments[1], "`variables`")
        initializer(self, *arguments, **keywords)

    return cast(_Initializer, checked)


class Problem:
    """A problem holds constraints over real, integer and Boolean variables, and optionally objectives.

    A problem never changes once it is made. `problem["x"]` gives the variable of that name, with which you can write
    further constraints. `point in problem` says exactly whether a point is a solution. The point has a number for each
    of `names`, or it maps names or variables to numbers. The test raises `LimitReached` at a point where the two sides
    of a non-linear disequation cannot be told apart.

    Args:
        constraints: A list of constraints, or a dictionary that gives them names.
        variables: Variables that come first, in this order, even if no constraint mentions them. The others follow in
            the order in which they appear.
        minimize: An objective to minimise, or a list of them, which `ps.optimize` uses unless you give it others.
            An array of numbers gives a cost to each variable, in their order. A pandas series is matched by the
            variables' names.
        maximize: The same for objectives to maximise.
        objectives: The `objectives` of another problem, to carry them over.

    Attributes:
        parameters: The shape of each `ps.parameter` that occurs, by its name. A problem that has some is a model of
            many scenarios, and needs their values to be solved.
        given: For one scenario of a model, the value of each entry of its parameters.

    Raises:
        InputError: If two different variables share a name, or if a constraint is given outside the list.

    Warns:
        UserWarning: If a name is used twice, or if `|` or `~` joins whole arrays where you may mean their entries.

    Examples:
        >>> x, y = ps.real("x", 0, 9), ps.real("y", 0, 9)
        >>> ps.Problem({"budget": x + 2 * y <= 12, "choice": (x <= 1) | (y >= 3)}, maximize=x + y)
        Problem with 2 variables and 2 constraints
          var x in [0, 9]
          var y in [0, 9]
          budget: x + 2*y <= 12
          choice: x <= 1 or y >= 3
          maximize x + y
    """

    _pending: tuple[Sequence[Constraint], Substitution]
    has_solution: ClassVar[Callable[[Problem, Any], bool]]
    """This tests `point in problem`. It may need a search, so a higher layer installs it."""

    @_refusing_two_formulas
    def __init__(
        self,
        constraints: Any = (),
        variables: Any = (),
        *,
        minimize: Any = None,
        maximize: Any = None,
        objectives: Iterable[Objective] = (),
    ) -> None:
        keys: list[str] = []
        self.constraints = tuple(constraints_from(constraints, keys=keys))
        warn_of_names([key for key, uses in Counter(keys).items() if uses > 1])
        refuse_constraints(objectives, "`objectives`")
        self.objectives, goals = tuple(objectives), ((reusable(minimize), False), (reusable(maximize), True))
        given = [None if are_costs(goal) else objectives_from(goal, sense) for goal, sense in goals]
        expressions = _differences(self.constraints)
        expressions += [one.expression for one in itertools.chain(self.objectives, *filter(None, given))]
        declared = list(_declared(variables))
        self.variables = _distinct(_occurring(declared, expressions))
        self._has_terms: bool | None = any(variable.term is not None for variable in self.variables)
        if self._has_terms:  # an auxiliary variable gets its column in lowering, unless a session gave it one before
            used = (one for one in with_inner_variables(self.variables) if one.term is None)
            self.variables = _distinct([*declared, *used])
        self.parameters = _parameters_of(self.variables)
        self.given: Mapping[str, Rational] = {}
        if self.parameters:
            self.variables = tuple(variable for variable in self.variables if variable.parameter is None)
        self.columns = {variable.name: column for column, variable in enumerate(self.variables)}
        for listed, (costs, sense) in zip(given, goals, strict=True):  # costs need to know the variables
            if listed is None:
                listed = [Objective(cost_function([self.variables[at] for at in self.shown.values()], costs), sense)]
            self.objectives += tuple(listed)

    def __getstate__(self) -> dict[str, Any]:
        """Pickle parts before their wholes, so that a long chain of terms or formulas needs no deep recursion."""
        formulas = list(subformulas(constraint.formula for constraint in self.constraints))
        state = {name: value for name, value in vars(self).items() if name != "_pending"}
        return {"parts": [self._auxiliaries(), formulas], **state}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"parameters": {}, "given": {}} | state)
        del vars(self)["parts"]

    def _auxiliaries(self) -> list[Variable]:
        """List the auxiliary variables of all the problem's terms, each after those inside it."""
        expressions = [*_differences(self.constraints), *(objective.expression for objective in self.objectives)]
        return [one for one in with_inner_variables(_occurring((), expressions)) if one.term is not None]

    @classmethod
    def assembled(cls, constraints: Iterable[Constraint], system: System, objectives: Iterable[Objective]) -> Problem:
        """Make a problem whose constraints were lowered beforehand."""
        problem = cls((), system.variables, objectives=objectives)
        problem.constraints, problem.__dict__["system"] = tuple(constraints), system
        problem._has_terms = None
        return problem

    @property
    def has_objective(self) -> bool:
        """Say whether some objective depends on a variable. An MPS or LP file always has one, but it may be empty."""
        return any(not objective.expression.is_constant for objective in self.objectives)

    @property
    def has_terms(self) -> bool:
        """Say whether a constraint or an objective is piecewise."""
        if self._has_terms is None:
            self._has_terms = Problem(self.constraints, objectives=self.objectives).has_terms
        return self._has_terms

    @functools.cached_property
    def meaning(self) -> Any:
        """Return all that tells this problem from others, but for the constraints' names. Stored sweeps hash it."""
        expressions = [Linear(dict.fromkeys(self.variables, ONE)), *(one.cost for one in self.objectives)]
        formulas = [constraint.formula for constraint in self.constraints]
        return spelled_together(formulas, expressions), [one.maximize for one in self.objectives]

    @functools.cached_property
    def system(self) -> System:
        """Return the constraints as clauses. Only `lifted` ties the objectives' auxiliary variables to their terms."""
        return self._lowered(self.variables, (), as_written)

    def _lowered(self, variables: Sequence[Variable], goals: Sequence[Objective], form: Form) -> System:
        self.refuse_parameters()
        formulas = [constraint.formula for constraint in self.constraints]
        with collector_paused():
            system = lower(variables, formulas, self.has_terms, [goal.cost for goal in goals], form)
        hidden = {index for index, constraint in enumerate(self.constraints) if constraint.hidden}
        system = replace(system, origins=[-1 if origin in hidden else origin for origin in system.origins])
        return system.two_valued(objective.expression for objective in self.objectives)

    def has_other_form(self, form: Form, than: Form = as_written) -> bool:
        """Say whether these two ways of lowering differ on some term."""
        return self.has_terms and any(form(one.term) is not than(one.term) for one in self._auxiliaries())

    def lifted(self, goals: Sequence[Objective] | None = None, form: Form = within_bounds) -> Problem:
        """Return the problem with the auxiliary variables of `goals` lowered too, or else those of its objectives."""
        if not any(goal.has_terms for goal in self.objectives) and not self.has_other_form(form):
            return self
        variables = [variable for variable in self.variables if not is_auxiliary(variable)]
        system = self._lowered(variables, self.objectives if goals is None else goals, form)
        lifted = Problem.assembled(self.constraints, system, self.objectives)
        lifted.given = self.given
        return lifted

    def without_helpers(self) -> Problem:
        """Return the problem with its terms written out by cases, or raise TooManyCases.

        Its regions then lie in its own variables alone.
        """
        self.refuse_parameters()
        if not self.has_terms:
            return self
        constraints = [replace(one, formula=with_all_terms_split(one.formula)) for one in self.constraints]
        return Problem(constraints, [one for one in self.variables if one.term is None], objectives=self.objectives)

    def linearised(self) -> Problem:
        """Return the problem without objectives, and with disequations such as `abs(x) != 1` in their linear form."""

        def rewrite(one: AtomicFormula) -> Formula:
            linear = linear_form(one.difference)
            return one if linear is None or linear is one.difference else AtomicFormula(linear, one.signs)

        self.refuse_parameters()
        pairs = list(zip(self.constraints, rewritten([one.formula for one in self.constraints], rewrite), strict=True))
        if not self.objectives and all(one.formula is formula for one, formula in pairs):
            return self
        constraints = (replace(one, formula=formula) for one, formula in pairs)
        return Problem(constraints, [variable for variable in self.variables if variable.term is None])

    def direct(self) -> Problem:
        """Return `without_helpers` where that is possible, and otherwise the problem itself."""
        try:
            return self.without_helpers()
        except TooManyCases:
            return self

    @functools.cached_property
    def shown(self) -> dict[str, int]:
        """Map the name of each variable that is not hidden to its column."""
        return {str(one.name): column for column, one in enumerate(self.variables) if not one.hidden}

    @property
    def real_columns(self) -> list[int]:
        """List the columns that a region or a plot has as coordinates: the user's variables, without the Booleans."""
        return [column for column in self.shown.values() if not self.variables[column].boolean]

    @property
    def names(self) -> tuple[str, ...]:
        """Return the names of the variables, in the order of a result's `x`."""
        return tuple(self.shown)

    def refuse_integers(self, action: str) -> None:
        """Raise InputError, naming an integer variable if there is one. `action` says what cannot take it."""
        for variable in self.variables:
            if variable.integer:
                raise integer_refusal(action, variable.name)

    def refuse_parameters(self) -> None:
        """Raise InputError, naming a parameter if there is one."""
        for name in self.parameters:
            raise InputError(
                f"the parameter {name!r} has no value: pass given={{{name!r}: ...}} to solve, solve_batch, optimize, "
                "domains or ensemble, or else use problem.with_values({...})"
            )

    def with_values(self, given: Any) -> Problem:
        """Make one scenario of a model, which every query takes.

        Args:
            given: A dictionary with a number, or an array of its shape, for each parameter. Fractions stay exact.

        Returns:
            A problem without parameters. It has the model's names, and its variables in the same order.

        Raises:
            InputError: If a value is missing, unknown, misshapen or not finite, or if it makes a divisor 0.

        Examples:
            >>> x, limit = ps.real("x"), ps.parameter("limit")
            >>> ps.Problem([x <= 2 * limit]).with_values({"limit": 0.3}).constraints
            (x <= 0.6,)
        """
        return self.scenario(Given.of(self.parameters, given).one())

    def scenario(self, values: Mapping[str, Rational], is_lazy: bool = False) -> Problem:
        """Do as `with_values` does, with exact numbers under the names of the parameters' entries.

        If it `is_lazy`, the constraints are made when they are first read, so the values must be known to make sense.
        """
        problem, substitution = Problem.__new__(Problem), Substitution(values)
        problem.objectives = tuple(
            replace(one, expression=substitution.linear(one.expression)) for one in self.objectives
        )
        problem.variables, problem.columns = tuple(map(substitution.variable, self.variables)), self.columns
        problem.parameters, problem.given, problem._has_terms = {}, values, None
        problem._pending = self.constraints, substitution
        if not is_lazy:
            _ = problem.constraints
        return problem

    @functools.cached_property
    def constraints(self) -> tuple[Constraint, ...]:
        """Return the constraints, with one for each entry of a comparison of arrays."""
        written, substitution = self._pending
        return tuple(map(substitution.constraint, written))

    def __getitem__(self, name: str) -> Linear:
        """Return the variable of that name, to write more constraints or an objective with."""
        if name not in self.columns:
            raise InputError(f"unknown variable {name!r}; the problem has {shorten(', '.join(self.shown))}")
        return Linear({self.variables[self.columns[name]]: ONE})

    def __contains__(self, point: Any) -> bool:
        """Say exactly whether a point is a solution. It has a number for each of `names`, or maps names to numbers."""
        return self.has_solution(point)

    def to_arrays(self, *, exact: bool = False) -> dict[str, Any]:
        """Write the problem as NumPy arrays, which are the arguments of `Batch.from_arrays`.

        The columns are in the order of `names`. Objectives are left out, and a Boolean becomes an integer from 0 to 1.

        Args:
            exact: Whether the numbers are fractions. Otherwise they are floats: a row is scaled where that makes its
                floats exact, and any other number is rounded.

        Returns:
            A dictionary with the bounds `lower` and `upper`, and the rows `A x <= b`. `A` has the shape `[k,n]`, or
                `[1,k,t,n]` if there are disjunctions. The keys `equal`, `strict`, `alternative`, `D`, `e` and
                `integer` are there only if the problem needs them.

        Raises:
            InputError: If the problem has a non-linear disequation, a hidden variable, or too many cases to write out.

        Examples:
            >>> x, y = ps.real("x", 0, 9), ps.real("y", 0)
            >>> arrays = ps.Problem([x + 2 * y <= 12, x >= y]).to_arrays()
            >>> arrays["A"].tolist(), arrays["b"].tolist(), arrays["upper"].tolist()
            ([[1.0, 2.0], [-1.0, 1.0]], [12.0, 0.0], [9.0, inf])
        """
        try:
            plain = self.linearised().without_helpers()
        except TooManyCases as limit:
            raise InputError(str(limit)) from None
        if any(variable.hidden for variable in plain.variables):
            raise InputError("arrays cannot hold this problem's hidden variables: ps.project eliminates them")
        return array_form(plain.variables, [one.formula for one in plain.constraints], exact)

    def with_constraints(self, constraints: Any) -> Problem:
        """Make a problem with further constraints.

        Args:
            constraints: One constraint, a list of them, or a dictionary that gives them names.

        Returns:
            A new problem, with the same objectives.

        Warns:
            UserWarning: If a name is in use already. The new constraint does not replace the old one.
        """
        extended = Problem([self.constraints, constraints], self.variables, objectives=self.objectives)
        extended.parameters = self.parameters | extended.parameters  # some may be declared and not used
        warn_of_repeated_names(self.constraints, extended.constraints[len(self.constraints) :])
        return extended

    def __repr__(self) -> str:
        def some(items: tuple[Any, ...], text: Any) -> list[str]:
            more = [f"… {len(items) - _SHOWN_LINES:,} more"] if len(items) > _SHOWN_LINES else []
            return [shorten(text(item), 120) for item in items[:_SHOWN_LINES]] + more

        shown = tuple(self.variables[column] for column in self.shown.values())
        lines = [
            f"Problem with {counted(len(shown), 'variable')} and {counted(len(self.constraints), 'constraint')}",
            *some(shown, lambda variable: f"var {variable.domain_text()}"),
            *some(
                tuple(self.parameters.items()), lambda own: f"parameter {own[0]}{f' of shape {own[1]}' * any(own[1])}"
            ),
            *some(self.constraints, repr),
            *some(self.objectives, repr),
        ]
        return "\n  ".join(lines)
