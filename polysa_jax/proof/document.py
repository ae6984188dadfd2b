"""Points and proofs as versioned JSON."""

from __future__ import annotations

import itertools
import json
import re
from typing import Any

from gmpy2 import mpq

from polysa_jax.model import signs
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.numbers import Rational, parse_number
from polysa_jax.model.problem import Problem
from polysa_jax.model.system import Point, Row
from polysa_jax.proof import steps
from polysa_jax.proof.checker import check_refutation
from polysa_jax.proof.solutions import Evaluation
from polysa_jax.proof.steps import Key, Proof, ProofError, Step

FORMAT, VERSION = "polysa-proof", 1
INTEGER_VERSION = 2
"""Only a proof that splits on integers has this version, so older releases still read all others."""


def sat_document(problem: Problem, point: Point) -> dict[str, Any]:
    shown = set(problem.shown.values())
    return {
        "format": FORMAT,
        "version": VERSION,
        "status": "sat",
        "solution": {name: str(point[column]) for name, column in problem.shown.items()},
        "hidden": [str(value) for column, value in enumerate(point) if column not in shown],
    }


def unsat_document(proof: Proof) -> dict[str, Any]:
    version = INTEGER_VERSION if _splits_integers(proof) else VERSION
    return {"format": FORMAT, "version": version, "status": "unsat", "steps": list(map(_encoded, proof))}


def _splits_integers(proof: Proof) -> bool:
    inner = (one for step in proof if isinstance(step, steps.Lemmas) for lemma in step.lemmas for one in lemma.steps)
    return any(isinstance(step, steps.IntegerSplit) for step in itertools.chain(proof, inner))


def check(problem: Problem, document: dict[str, Any] | str) -> str:
    """Verify a saved solution or proof in exact arithmetic, without searching and without loading JAX.

    Args:
        problem: The problem that the document is about.
        document: What `result.proof()` returned, or its JSON text.

    Returns:
        `"sat"` or `"unsat"`, whichever the document proves.

    Raises:
        ProofError: If the solution or the proof is wrong.
        InputError: If this is no proof document at all.

    Examples:
        >>> x = ps.real("x", 0, 9)
        >>> problem = ps.Problem([x <= 2, x >= 3])
        >>> ps.check(problem, ps.solve(problem).proof())
        'unsat'
    """
    problem.refuse_parameters()
    try:
        data = json.loads(document) if isinstance(document, str) else document
    except (ValueError, RecursionError) as error:
        raise InputError(f"the proof is not valid JSON: {error}") from None
    if not isinstance(data, dict) or data.get("format") != FORMAT:
        raise InputError(f'this is not a proof: it lacks "format": "{FORMAT}"')
    if data.get("version") not in (VERSION, INTEGER_VERSION):
        raise InputError(
            f"proof version {data.get('version')!r} is not known to this release, "
            f"which reads {VERSION} and {INTEGER_VERSION}"
        )
    try:
        sat = {"sat": True, "unsat": False}[data["status"]]
        evidence = _point(problem, data) if sat else list(map(_decoded, data["steps"]))
    except (KeyError, TypeError, ValueError, AttributeError, RecursionError) as error:
        cause = f"{error} is missing or unknown" if isinstance(error, KeyError) else str(error)
        raise InputError(f"the proof is malformed: {shorten(cause, 100)}") from None
    if not sat:
        check_refutation(problem.system, evidence)
    elif fault := Evaluation(problem, evidence).fault():
        raise ProofError(fault)
    return str(data["status"])


def _number(text: str) -> Rational:
    # Computed ratios may be longer than any number that input may hold; their length is their only cost.
    return mpq(text) if re.fullmatch(r"-?[0-9]+(/[1-9][0-9]*)?", text) else parse_number(text)


def _index(value: Any) -> int:
    if type(value) is not int:
        raise TypeError(f"{value!r} is not an integer")
    return value


def _point(problem: Problem, data: dict[str, Any]) -> list[Any]:
    """The values of the problem's own variables. Those that follow in `hidden` belong to its lowering."""
    solution, hidden = data["solution"], list(map(_number, data.get("hidden", [])))
    if set(solution) != set(problem.shown) or len(solution) + len(hidden) < len(problem.variables):
        raise ProofError("the solution's variables are not the problem's")
    rest = iter(hidden)
    point = [next(rest) if one.hidden else _number(solution[one.name]) for one in problem.variables]
    return list(problem.system.booleans_rounded(point))  # 0.1.0 wrote any positive number for true


def _encoded_key(key: Key) -> Any:
    if isinstance(key, int):
        return key
    return {"terms": [[column, str(value)] for column, value in key.terms], "bound": str(key.bound)}


def _decoded_key(data: Any) -> Key:
    return _decoded_row(data) if isinstance(data, dict) else _index(data)


def _decoded_row(data: dict[str, Any]) -> Row:
    terms = tuple((_index(column), _number(value)) for column, value in data["terms"])
    return Row(terms, _number(data["bound"]), signs.LE)


def _encoded(step: Step) -> dict[str, Any]:
    match step:
        case steps.Branch(clause, order):
            return {"step": "branch", "clause": clause, "order": list(order)}
        case steps.Split(key, cases):
            return {"step": "split", "row": _encoded_key(key), "cases": [signs.SYMBOL[case] for case in cases]}
        case steps.IntegerSplit(terms, value, upper_first):
            row = _encoded_key(Row(terms, value, signs.LE))
            return {"step": "integer-split", "row": row, "first": ">" if upper_first else "<="}
        case steps.Farkas(multipliers):
            return {"step": "farkas", "multipliers": [[_encoded_key(key), str(y)] for key, y in multipliers.items()]}
        case steps.EmptyDomain(column):
            return {"step": "empty-domain", "column": column}
        case steps.Vanishes(atom):
            return {"step": "vanishes", "atom": atom}
        case steps.Lemmas(lemmas):
            listed = [{"literals": list(one.literals), "steps": list(map(_encoded, one.steps))} for one in lemmas]
            return {"step": "lemmas", "lemmas": listed}


def _decoded(data: dict[str, Any]) -> Step:
    match data["step"]:
        case "branch":
            return steps.Branch(_index(data["clause"]), tuple(map(_index, data["order"])))
        case "split":
            masks = {symbol: mask for mask, symbol in signs.SYMBOL.items()}
            return steps.Split(_decoded_key(data["row"]), tuple(masks[case] for case in data["cases"]))
        case "integer-split":
            row = _decoded_row(data["row"])
            return steps.IntegerSplit(row.terms, row.bound, {"<=": False, ">": True}[data["first"]])
        case "farkas":
            return steps.Farkas({_decoded_key(key): _number(y) for key, y in data["multipliers"]})
        case "empty-domain":
            return steps.EmptyDomain(_index(data["column"]))
        case "vanishes":
            return steps.Vanishes(_index(data["atom"]))
        case "lemmas":
            return steps.Lemmas(
                [
                    steps.Lemma(tuple(map(_index, one["literals"])), list(map(_decoded, one["steps"])))
                    for one in data["lemmas"]
                ]
            )
    raise ValueError(f"unknown step {data['step']!r}")
