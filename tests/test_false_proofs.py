"""No false claim gets past the checker, and no document makes it fail with anything but its two errors."""

import bz2
import contextlib
import copy
import functools
import gzip
import json
import lzma
import random
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import oracles
import pytest
import z3
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT, polysa
from test_one_model import alternatives_of, only

import polysa_jax as ps
from experiments import model_kinds
from polysa_jax import proofs
from polysa_jax.formats import compression, json_streams
from polysa_jax.model import signs
from polysa_jax.model.numbers import ONE, ZERO
from polysa_jax.model.system import Row
from polysa_jax.proof.checker import Checker
from polysa_jax.proof.steps import (
    Axis,
    Bound,
    Branch,
    Conjunction,
    Define,
    EmptyDomain,
    Extent,
    Farkas,
    IntegerSplit,
    Learn,
    OnGrid,
    Packing,
    Propagate,
    Split,
    Tighten,
    Unit,
)

x, y, n = ps.real("x", 0, 10), ps.real("y", 0, 10), ps.integer("n", 0, 10)
X, N = ((0, ONE),), ((2, ONE),)
EITHER, BOTH, HOLDS, FAILS = (x <= 1) | (y <= 1), Define(2, Conjunction((0, 1))), signs.NE, signs.EQ
TWO_BOXES = [[Extent(0, 2 * ONE)], [Extent(1, 3 * ONE)]]


@pytest.mark.parametrize(
    ("constraints", "right", "wrong"),
    [
        ([2 * x <= 3], [Tighten({0: ONE}, [Bound(0, True, ONE * 3 / 2)])], Tighten({0: ONE}, [Bound(0, True, ONE)])),
        ([2 * n <= 3], [Tighten({0: ONE}, [Bound(2, True, ONE)])], Tighten({0: ONE}, [Bound(2, True, ZERO)])),
        ([2 * n >= 3], [Tighten({0: ONE}, [Bound(2, False, ONE * 2)])], Tighten({0: ONE}, [Bound(2, False, ONE * 3)])),
        ([x <= 3], [], Tighten({0: ONE}, [Bound(0, False, ONE)])),
        ([x <= 3], [], Tighten({0: ONE}, [Bound(1, True, 3 * ONE)])),
        ([x - y <= 3], [], Tighten({0: ONE}, [Bound(0, True, 9 * ONE)])),
        ([EITHER], [], Tighten({0: ONE}, [Bound(0, True, ONE)])),
        ([EITHER], [], Unit(0, 0)),
        ([EITHER], [Split(0, (signs.GT, signs.LE)), Unit(0, 1)], Unit(0, ~1)),
        ([EITHER], [], Define(1, Row(X, ONE, signs.LE))),
        ([EITHER], [BOTH], BOTH),
        ([EITHER], [BOTH], Define(3, Conjunction((2,)))),
        ([EITHER], [BOTH], Branch(~2, (~0, ~1))),
        ([EITHER], [BOTH, Split(2, (HOLDS, FAILS))], Branch(~2, (~0, ~1))),
        ([EITHER], [BOTH, Split(2, (FAILS, HOLDS)), Branch(~2, (~0, ~1))], Branch(~2, (~0,))),
        ([EITHER], [BOTH, Split(2, (FAILS, HOLDS))], Tighten({0: ONE}, [Bound(0, True, ONE)])),
        ([EITHER], [], Learn(0, (0,))),
        ([EITHER], [Learn(1, (0,))], Unit(1, 0)),
        ([EITHER], [Propagate(1, (0, 1), (0,))], Propagate(2, (0,), (0,))),
        ([EITHER], [], Propagate(1, (), (0, 0))),
        ([EITHER], [], Propagate(1, (), ())),
        ([EITHER], [Propagate(1, (0, 1), (0,), (0,)), Propagate(2, (0, 1), (1,), (1,))], Propagate(3, (0, 1), (1,))),
        # What one case derived is gone in the next.
        ([EITHER], [Branch(0, (0, 1)), Learn(1, (0,)), Split(0, ()), IntegerSplit(N, -ONE)], Unit(2, 0)),
        ([n >= 3], [IntegerSplit(N, 2 * ONE), Farkas({0: ONE})], Farkas({0: ONE})),
        ([n >= 0], [IntegerSplit(N, -ONE), EmptyDomain(2)], EmptyDomain(2)),
        ([x <= 3], [], IntegerSplit(X, ONE)),
        ([x - y <= 3], [OnGrid(ONE, (0, 1)), IntegerSplit(X, ONE)], IntegerSplit(((0, ONE / 2),), ONE)),
        ([x <= 3], [Define(1, Row(X, ONE, signs.LE))], OnGrid(ONE, (0,))),
        ([x <= 3], [], OnGrid(ZERO, (0,))),
        ([x <= 3], [], OnGrid(ONE, (5,))),
        ([x > 2, x < 3], [], OnGrid(ONE, (0,))),
        ([x >= 2.2, x <= 2.8], [], OnGrid(ONE, (0,))),
        ([x == 2.5], [], OnGrid(ONE, (0,))),
        ([x != 2], [], OnGrid(ONE, (0,))),
        ([x + y == 1], [], OnGrid(ONE, (0, 1))),
        ([x == y], [], OnGrid(ONE, (0,))),
        ([x == n], [], OnGrid(2 * ONE, (0, 2))),
        ([x * x != 1], [], OnGrid(ONE, (0,))),
        ([x >= 9.5], [], OnGrid(3 * ONE, (0,))),
        ([EITHER], [Packing([Axis(-1, ZERO, 5 * ONE)], TWO_BOXES)], Packing([Axis(-1, ZERO, 6 * ONE)], TWO_BOXES)),
        ([EITHER], [], Packing([Axis(-1, ONE, ZERO)], TWO_BOXES)),
        ([EITHER], [], Packing([], [[], []])),
        ([EITHER], [], Packing([Axis(-1, ZERO, ONE)] * 4, [[Extent(0, ONE)] * 4])),
        ([EITHER], [], Packing([Axis(-1, ZERO, ONE)] * 2, [[Extent(0, -2 * ONE), Extent(1, -2 * ONE)]])),
    ],
)
def test_each_rule_rejects_what_does_not_follow(constraints, right, wrong):
    checker = Checker(ps.Problem(constraints, [x, y, n]).system)
    for step in right:
        checker.take(step)
    with pytest.raises(ps.ProofError):
        checker.take(wrong)


def test_assuming_what_is_known_takes_no_memory():
    checker = Checker(ps.Problem([EITHER]).system)
    for step in (Define(2, Conjunction((0, 1) * 100)), *[Learn(1, [~2])] * 100):
        checker.take(step)
    assert len(checker.trail) == 3


def places(data):
    """Yield each container in a document, with each of its keys."""
    for key in range(len(data)) if isinstance(data, list) else data if isinstance(data, dict) else ():
        yield data, key
        yield from places(data[key])


JUNK = [
    None,
    True,
    -1,
    0,
    1,
    10**30,
    1.5,
    "",
    "x",
    "1/0",
    "1e999999",
    "-1",
    "0",
    "<",
    "optimal",
    [],
    [[]],
    {},
    [0, "1"],
]


def mutated(document, rng):
    document = copy.deepcopy(document)
    for _ in range(rng.choice([1, 1, 2, 5])):
        spots = list(places(document))
        (owner, key), (other, other_key) = rng.choice(spots), rng.choice(spots)
        if (kind := rng.random()) < 0.2:
            del owner[key]
        elif kind < 0.4:
            owner[key] = copy.deepcopy(rng.choice([*JUNK, *[other[other_key]] * 9]))
        elif type(owner[key]) is int:
            owner[key] = rng.choice([owner[key] + 1, owner[key] - 1, ~owner[key]])
        elif isinstance(owner[key], str) and owner[key].replace("/", "").lstrip("-").isdigit():
            top, _, bottom = owner[key].partition("/")
            owner[key] = f"{rng.choice([int(top) + 1, int(top) - 1, -int(top), 2 * int(top)])}/{bottom or 1}"
        elif isinstance(owner, list):
            owner.insert(key, copy.deepcopy(rng.choice(owner)))
    return document


def conclusion(problem, document):
    try:
        return ps.check(problem, document)
    except (ps.ProofError, ps.InputError):
        return None


def assert_true(proved, spec, costs):
    variables, facts = oracles.theirs(spec)
    goal = sum(oracles.z3_number(cost) * one for cost, one in zip(costs, variables, strict=True))
    is_satisfiable = functools.partial(oracles.satisfiable, *facts, logic="QF_LIRA")
    if proved in ("infeasible", "unsat"):
        assert not is_satisfiable()
    elif proved == "unbounded":
        assert is_satisfiable(goal < -(10**20))
    else:
        least = z3.RealVal(str(proved.bound))
        assert not is_satisfiable(goal <= least if proved == "unattained" else goal < least)
        assert proved == "bound" or is_satisfiable(goal <= least + z3.Q(int(proved == "unattained"), 10**20))


@pytest.mark.slow
@pytest.mark.parametrize("route", ["bounding", "bounding with cuts", "learning"])
@given(data=st.data(), choices=alternatives_of(3), costs=st.tuples(*[oracles.NUMBERS] * 3).filter(any))
def test_whatever_is_accepted_of_a_changed_proof_or_problem_is_true(route, data, choices, costs):
    def problem_of(spec):
        own = oracles.ours(spec)
        return ps.Problem(own.constraints, own.variables, minimize=np.dot(costs, oracles.our_variables(spec[0])))

    def changed(formula):
        if len(formula) == 2:
            return formula[0], list(map(changed, formula[1]))
        row, relation, bound = formula
        return rng.choice([formula] * 9 + [(row, relation, bound + rng.choice([-1, 1])), (row, "<=", bound)])

    rng, (bounds, formulas) = random.Random(data.draw(st.integers(0, 99))), data.draw(oracles.specs(n=3, most=2))
    spec = [(-2, 2, "integer") if rng.random() < 0.3 else ends for ends in bounds], formulas + choices
    with only(route):
        document = ps.optimize(problem_of(spec)).proof()
    for _ in range(10):
        other = [rng.choice([*[ends] * 5, ends[:2], (-4, 4)]) for ends in spec[0]], list(map(changed, spec[1]))
        for own, text in ((spec, mutated(document, rng)), (other, document), (other, mutated(document, rng))):
            if (proved := conclusion(problem_of(own), text)) is not None:
                assert_true(proved, own, costs)


@functools.cache
def samples():
    """Return problems and their proofs, which have every kind of step between them."""
    rng, z = np.random.default_rng(1), ps.real("z")
    shop = model_kinds.job_shop([list(zip(rng.integers(1, 9, 4), rng.permutation(4), strict=True)) for _ in range(4)])
    problems = [
        ("grid", shop),
        ("bounding", model_kinds.job_shop([[(1 + job, 1), (0, 3 + job)] for job in range(4)])),
        ("bounding", model_kinds.piecewise(np.random.default_rng(0), 4, 3)),
        ("bounding with cuts", model_kinds.lot_sizing(np.random.default_rng(0), 3)),
        ("bounding", ps.Problem([EITHER, z < x, 2 * n >= 1], minimize=[n, y], maximize=z)),
        ("bounding", ps.Problem([(x * y != y * x) | (x >= 1), z <= x], minimize=[x, z])),
        ("bounding", ps.Problem([x >= 1, ps.real("empty", 2, 1) <= 3], minimize=x)),
    ]
    found = []
    for route, problem in problems:
        with only(route):
            found.append((problem, ps.optimize(problem).proof()))
    return found


def test_the_samples_have_every_kind_of_step():
    kinds = {step["step"] for _, document in samples() for step in document["steps"]}
    table = (ROOT / "docs" / "proofs.md").read_text("utf-8").partition("| step | meaning |")[2].partition("\n\n")[0]
    documented = {name for row in table.splitlines()[2:] for name in row.split("|")[1].split("`")[1::2]}
    assert kinds == documented - {"lemmas"}


@pytest.mark.parametrize("index", range(7))
def test_a_changed_document_proves_the_same_or_is_rejected(index):
    (problem, document), rng = samples()[index], random.Random(index)
    truth = ps.check(problem, document)
    found = [conclusion(problem, mutated(document, rng)) for _ in range(150)]
    assert found.count(None) > 100
    assert all((one, one.values) == (truth, truth.values) for one in found if one is not None)


@pytest.mark.parametrize("index", range(4))
def test_a_better_value_is_rejected_at_a_step(index):
    """The claim of a bound needs no solution, so only the steps stand in its way."""
    problem, document = samples()[index]
    value = Fraction(document["optima"][0]["value"])
    assert ps.check(problem, document | {"status": "bound", "optima": [{"bound": str(value)}]}).bound == value
    with pytest.raises(ps.ProofError, match=r"^step \d+: "):
        ps.check(problem, document | {"status": "bound", "optima": [{"bound": str(value + Fraction(1, 2))}]})


MEBIBYTE = 1 << 20
"""A file is read in pieces, one of which ends here. Leading spaces move that end to any place in a text."""


def test_damaged_text_is_refused_or_proves_the_same(tmp_path):
    rng, (problem, document) = random.Random(0), samples()[4]
    text, truth, path = json.dumps(document).encode(), ps.check(problem, document), tmp_path / "proof.json"
    for _ in range(600):
        data = rng.choice([text, text, text, gzip.compress(text), lzma.compress(text), bz2.compress(text)])
        start, junk = rng.randrange(len(data)), rng.choice([b"", b"[" * 5000, b'"', b"\xff", b"\0", b"9" * 5000, b","])
        spaces = b" " * (MEBIBYTE - rng.randrange(len(text))) if data is text and rng.random() < 0.7 else b""
        path.write_bytes(spaces + data[:start] + junk + data[start + rng.choice([0, 1, 1, 9, 10**6]) :])
        proved = conclusion(problem, path)
        assert proved is None or (proved, proved.values) == (truth, truth.values)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("piece", [5, 64, MEBIBYTE])
def test_a_proof_is_read_however_it_was_saved(encoding, piece, tmp_path, monkeypatch):
    """The file yields only so many bytes at a time, which splits its tokens and its characters."""
    price, unpacking = ps.real("coût €", 0, 9), compression.unpacking
    problem = ps.Problem([(price <= 1) | (price >= 2.5), price > 1], minimize=price)
    text = json.dumps(ps.optimize(problem).proof(), indent=2, sort_keys=True, ensure_ascii=False)
    (path := tmp_path / "proof.json").write_text(text, encoding, newline="\r\n")

    @contextlib.contextmanager
    def trickling(file):
        with unpacking(file) as plain:
            yield SimpleNamespace(read=lambda _: plain.read(piece))

    monkeypatch.setattr(compression, "unpacking", trickling)
    assert ps.check(problem, path).value == 2.5


def test_what_is_no_proof_is_bad_input(tmp_path):
    problem, document = samples()[4]
    text, path = json.dumps(document), tmp_path / "proof.json"
    path.write_text(text)
    for bad, cause in [
        (text[:-20], "not valid JSON"),
        (text + text, "more text"),
        (text.replace('"status"', '"status": "sat", "status"'), "two members"),
        (text.replace('"value"', '"value": "0", "value"'), "two members"),
        (str(path), "pathlib.Path"),
        (tmp_path / "absent.json", "cannot be read"),
        ([document], "not a proof"),
        (document | {"steps": [{"step": "lemmas", "lemmas": []}]}, "no lemmas"),
        (document | {"steps": [{"step": "farkas", "multipliers": [[0, "1e9999"]]}]}, "not a whole number or a ratio"),
        (document | {"steps": [*document["steps"][:1], {"step": "farkas"}]}, "step 2"),
    ]:
        with pytest.raises(ps.InputError, match=cause):
            ps.check(problem, bad)


def test_a_document_past_the_limits_is_refused(tmp_path, monkeypatch):
    ps.write(ps.Problem([EITHER]), file := tmp_path / "either.csp")
    with open(path := tmp_path / "proof.json", "wb") as sparse:
        sparse.truncate(proofs.MAX_BYTES + 1)
    refused = polysa("check", file, path)
    assert refused.exit_code == 2 and "past the limit of 1,024 MiB" in refused.stderr
    monkeypatch.setattr(proofs, "MAX_BYTES", 3 << 20)
    monkeypatch.setattr(json_streams, "MAX_VALUE", 1 << 20)
    for data, limit in ((b" " * (4 << 20), 3), (b'{"steps": ["' + b"1" * (5 << 19), 1)):
        path.write_bytes(gzip.compress(data))
        with pytest.raises(ps.InputError, match=f"past the limit of {limit} MiB"):
            ps.check(ps.read(file), path)
    monkeypatch.setattr(proofs, "MAX_BYTES", 100)
    with pytest.raises(ps.InputError, match="past the limit"):
        ps.write_proof(ps.optimize(ps.read(file), minimize=x), path)
