"""This module writes `.csp`, clause by clause."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from polysa_jax.formats.csp_parser import TABLES
from polysa_jax.formats.text import unique_names, variable_names
from polysa_jax.model import signs
from polysa_jax.model.cases import rewritten
from polysa_jax.model.errors import InputError
from polysa_jax.model.expressions import Linear, Nonlinear, Variable, total
from polysa_jax.model.formulas import AtomicFormula, Formula
from polysa_jax.model.numbers import number_text
from polysa_jax.model.printing import name_text
from polysa_jax.model.problem import Problem
from polysa_jax.model.system import Atom, Row


def _with_whole_tables(problem: Problem) -> tuple[Problem, dict[str, str]]:
    """Return the problem with a plain variable for each table of a linear expression, and each such variable's text."""
    texts: dict[str, str] = {}

    def stand_in(variable: Variable) -> Variable:
        if (term := variable.term) is None or term.function not in TABLES or term.depth > 1:
            return variable
        argument, *lists = term.arguments
        numbers = (f"[{', '.join(map(number_text, one))}]" for one in lists)
        texts[name := f"table|{variable.name}"] = f"{term.function}({argument.text()}, {', '.join(numbers)})"
        return Variable(name, hidden=True)

    def changed(expression: Linear) -> Any:
        parts = (Linear({stand_in(variable): rate}) for variable, rate in expression.terms.items())
        return total([*parts, expression.constant])

    def rewrite(one: AtomicFormula) -> Formula:
        has_terms = isinstance(one.difference, Linear) and any(variable.term for variable in one.difference.terms)
        return AtomicFormula(changed(one.difference), one.signs) if has_terms else one

    if not problem.has_terms:
        return problem, texts
    formulas = rewritten([constraint.formula for constraint in problem.constraints], rewrite)
    constraints = [replace(one, formula=formula) for one, formula in zip(problem.constraints, formulas, strict=True)]
    objectives = [replace(objective, expression=changed(objective.expression)) for objective in problem.objectives]
    return Problem(constraints, problem.variables, objectives=objectives) if texts else problem, texts


def unparse(whole: Problem) -> str:
    """Write a problem as `.csp` text.

    A Boolean becomes a variable that is 0 or 1. A table stays a table, and other terms become their cases.
    """
    if len(whole.objectives) > 1 and any(objective.independent for objective in whole.objectives):
        raise InputError(".csp ranks its objectives, and cannot hold those of :opt.priority box; write .smt2")
    problem, tables = _with_whole_tables(whole)
    problem = problem.lifted()
    system = problem.system.two_valued(map(problem.__getitem__, problem.names))
    names = unique_names(variable_names(system.variables))
    variables = [one._replace(name=name, term=None) for one, name in zip(system.variables, names, strict=True)]
    renamed = dict(zip(system.variables, variables, strict=True))

    def spelled(name: str) -> str:
        return tables.get(name) or name_text(name)

    def plain(expression: Any) -> Any:
        """Make the expression's auxiliary variables ordinary ones. One whose term cancels has no column, and goes."""
        if isinstance(expression, Nonlinear):
            return Nonlinear(expression.operator, tuple(map(plain, expression.arguments)))
        terms = {renamed[one]: value for one, value in expression.terms.items() if one in renamed}
        return Linear(terms, expression.constant)

    def atom_text(atom: Atom) -> str:
        if not isinstance(atom, Row):
            return f"{plain(atom.expression).text(spelled)} != 0"
        left = Linear({variables[column]: value for column, value in atom.terms}).text(spelled)
        return f"{left} {signs.SYMBOL[atom.signs]} {number_text(atom.bound)}"

    lines = [f"var {variable.domain_text()}" for variable in variables if variable.name not in tables]
    for clause, origin in zip(system.clauses, system.origins, strict=True):
        label = problem.constraints[origin].name if origin >= 0 else None
        text = " or ".join(atom_text(system.atoms[atom]) for atom in clause) or "false"
        lines.append(f"{name_text(label)}: {text}" if label else text)
    for objective in problem.objectives:
        lines.append(f"{'maximize' if objective.maximize else 'minimize'} {plain(objective.expression).text(spelled)}")
    return "\n".join(lines) + "\n"
