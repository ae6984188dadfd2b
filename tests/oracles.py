"""Small, degenerate problems described as plain data, built once for us and once for Z3."""

import itertools
import operator
from fractions import Fraction

import numpy as np
import z3
from hypothesis import strategies as st

import polysa_jax as ps

RELATIONS = {
    "<=": operator.le,
    "<": operator.lt,
    "=": operator.eq,
    "!=": operator.ne,
    ">=": operator.ge,
    ">": operator.gt,
}
NUMBERS = st.sampled_from([0, 0, 1, 1, -1, -1, 2, -2, 3, 0.1, 0.2, -0.3, 0.5, 1.1])
BOXES = [(-2, 2), (-2, 2), (0, 1), (0, 3), (-1, 0.3), (0.1, 0.1), (-3, 3)]
OPEN = [(None, None), (0, None), (None, 1)]


def atoms(n, relations=tuple(RELATIONS)):
    return st.tuples(st.tuples(*[NUMBERS] * n), st.sampled_from(relations), NUMBERS)


def formulas(n):
    def compound(inner):
        return st.tuples(st.sampled_from(["or", "and", "not"]), st.lists(inner, min_size=1, max_size=3))

    return st.recursive(atoms(n), compound, max_leaves=8)


@st.composite
def specs(draw, widest=1, boxed=False, nested=False, n=None, relations=tuple(RELATIONS), most=6):
    n = n or draw(st.integers(1, 3))
    bounds = draw(st.lists(st.sampled_from(BOXES if boxed else BOXES + 2 * OPEN), min_size=n, max_size=n))
    clause = st.tuples(st.just("or"), st.lists(atoms(n, relations), min_size=1, max_size=widest))
    return bounds, draw(st.lists(formulas(n) if nested else clause, max_size=most))


def rational(value):
    return Fraction(str(value))


def built(formula, variables, number, connectives):
    if len(formula) == 3:
        coefficients, relation, bound = formula
        left = sum(number(value) * variable for value, variable in zip(coefficients, variables, strict=True))
        return RELATIONS[relation](left, number(bound))
    return connectives[formula[0]]([built(part, variables, number, connectives) for part in formula[1]])


def our_variables(bounds):
    """A third entry after a variable's bounds marks an integer."""
    return [(ps.integer if ends[2:] else ps.real)(f"x{index}", *ends[:2]) for index, ends in enumerate(bounds)]


def our_formula(formula, variables):
    connectives = {"or": ps.any_of, "and": ps.all_of, "not": lambda parts: ~ps.all_of(parts)}
    return built(formula, variables, lambda value: value, connectives)


def ours(spec):
    variables = our_variables(spec[0])
    return ps.Problem([our_formula(formula, variables) for formula in spec[1]], variables)


def z3_number(value):
    return z3.RealVal(str(rational(value)))


def theirs(spec):
    variables = [z3.ToReal(z3.Int(f"x{at}")) if ends[2:] else z3.Real(f"x{at}") for at, ends in enumerate(spec[0])]
    connectives = {"or": z3.Or, "and": z3.And, "not": lambda parts: z3.Not(z3.And(parts))}
    facts = [built(formula, variables, z3_number, connectives) for formula in spec[1]]
    for variable, (lower, upper, *_) in zip(variables, spec[0], strict=True):
        facts += [variable >= z3_number(lower)] if lower is not None else []
        facts += [variable <= z3_number(upper)] if upper is not None else []
    return variables, facts


def satisfiable(*facts, logic="QF_LRA"):
    solver = z3.SolverFor(logic)
    solver.add(*facts)
    verdict = solver.check()
    assert verdict != z3.unknown
    return verdict == z3.sat


def solves(spec, solution):
    """This uses only Python's own fractions."""
    point = list(solution.values())
    connectives = {"or": any, "and": all, "not": lambda parts: not all(parts)}
    inside = all(
        (lower is None or rational(lower) <= value)
        and (upper is None or value <= rational(upper))
        and not (whole and value % 1)
        for value, (lower, upper, *whole) in zip(point, spec[0], strict=True)
    )
    return inside and all(built(formula, point, rational, connectives) for formula in spec[1])


def assert_right(spec, result, complete=True):
    if result.status == ps.Status.UNKNOWN:
        assert not complete and result.reason and "rejected" not in result.reason, result.reason
        return
    assert ps.check(result.problem, result.proof()) == str(result.status)
    if result.status == ps.Status.SAT:
        assert solves(spec, result.solution)
    else:
        positions = [result.problem.constraints.index(constraint) for constraint in result.conflict]
        assert not satisfiable(*theirs((spec[0], [spec[1][position] for position in positions]))[1])


def solve_square(rows):
    """Solve by Gauss-Jordan elimination on fractions, or return None if the matrix is singular."""
    rows = [list(row) for row in rows]
    for column in range(len(rows)):
        pivot = next((index for index in range(column, len(rows)) if rows[index][column]), None)
        if pivot is None:
            return None
        rows[column], rows[pivot] = rows[pivot], rows[column]
        lead = rows[column] = [entry / rows[column][column] for entry in rows[column]]
        rows = [row if row is lead else [a - row[column] * b for a, b in zip(row, lead, strict=True)] for row in rows]
    return tuple(row[-1] for row in rows)


def brute_force_vertices(spec):
    n = len(spec[0])
    planes = [[*map(rational, coefficients), rational(bound)] for _, [(coefficients, _, bound)] in spec[1]]
    for index, pair in enumerate(spec[0]):
        planes += [[*(Fraction(j == index) for j in range(n)), rational(end)] for end in pair if end is not None]
    points = {solve_square(rows) for rows in itertools.combinations(planes, n)} - {None}
    return {point for point in points if solves(spec, {f"x{index}": value for index, value in enumerate(point)})}


def assert_infimum(spec, costs, status, value, accuracy=0):
    """This uses only Z3's decisions. With an `accuracy`, the value need only be that near."""
    variables, facts = theirs(spec)
    goal = sum(z3_number(cost) * variable for cost, variable in zip(costs, variables, strict=True))
    assert satisfiable(*facts) == (status != "infeasible")
    assert satisfiable(*facts, goal < -(10**40)) == (status == "unbounded")
    if status not in ("infeasible", "unbounded"):
        low, high = (z3.RealVal(str(Fraction(value) + sign * Fraction(accuracy))) for sign in (-1, 1))
        assert not satisfiable(*facts, goal < low) and satisfiable(*facts, goal < high + z3.Q(1, 10**40))
        solver = z3.SolverFor("LRA")
        least = z3.Real("least")
        solver.add(*facts, least == goal, z3.ForAll(variables, z3.Implies(z3.And(facts), goal >= least)))
        attained = solver.check() == z3.sat if accuracy else satisfiable(*facts, goal <= high)
        assert status == ("optimal" if attained else "unattained")


def degenerate_choices(rng, count, closed):
    """Return costs and a batch of 4 clauses of up to 3 atoms over 3 variables, with ties and open and far bounds."""
    atoms = rng.choice([0, 0, 1, 1, -1, -1, 2, -2, 0.1, -0.3], (count, 4, 3, 4))
    kinds = rng.choice(3, (count, 4, 3), p=[0.7, 0.15, 0.15])
    b = np.where(rng.random((count, 4, 3)) < 0.35, -np.inf, atoms[..., 3] - 0.5 * (kinds == 0))
    b[:, :, 0] = np.where(rng.random((count, 4)) < 0.99, atoms[:, :, 0, 3], -np.inf)
    lower, upper = (
        rng.choice([-np.inf, -1e9, -2, -2, -1, 0, 0], (count, 3)),
        rng.choice([np.inf, 3, 3, 1, 1, 0], (count, 3)),
    )
    planes = {} if closed else {"D": rng.integers(-1, 2, (count, 1, 3)), "e": rng.integers(-1, 3, (count, 1))}
    masks = {"strict": (kinds == 1) & (not closed), "equal": (kinds == 2) & np.isfinite(b)}
    batch = ps.Batch.from_arrays(lower, upper, atoms[..., :3], b, **planes, **masks)
    return batch, rng.choice([0, 1, 1, -1, 0.1, -0.3, 2], (count, 3))


def spec_of(batch, index):
    """Return one problem of a batch with linear disequations, as plain data."""
    relations = np.full(batch.b.shape[1:], "<=")
    for mask, relation in ((batch.strict, "<"), (batch.equal, "=")):
        if mask is not None:
            relations[mask[index]] = relation
    ends = zip(batch.lower[index].tolist(), batch.upper[index].tolist(), strict=True)
    clauses = zip(batch.A[index].tolist(), relations.tolist(), batch.b[index].tolist(), strict=True)
    formulas = [("or", [atom for atom in zip(*clause, strict=True) if atom[2] > -np.inf]) for clause in clauses]
    formulas += [
        (row, "!=", limit) for row, limit in zip(batch.D[index].tolist(), batch.e[index].tolist(), strict=True)
    ]
    return [tuple(end if np.isfinite(end) else None for end in pair) for pair in ends], formulas


def degenerate_programs(rng, count, strict=True):
    """Return costs and a batch of 4 rows over 4 variables, with ties, repeated and opposite rows, and open bounds."""
    rows = rng.choice([0, 0, 0, 1, 1, -1, 2, 0.1, 0.2, -0.3, 1e-4, 0.1 + 0.2], (count, 4, 5))
    rows[..., 4] *= rng.random((count, 1)) < 0.8
    echoes = rng.choice([-1, 1, 2], (count, 2, 1)) * rows[:, :2]
    rows[:, 2:] = np.where(rng.random((count, 2, 1)) < 0.3, echoes, rows[:, 2:])
    kinds, b = rng.choice(3, (count, 4), p=[0.65, 0.1, 0.25]), rows[..., 4]
    lower, upper = (
        rng.choice([-np.inf, -1e9, -1, 0, 0, 0], (count, 4)),
        rng.choice([np.inf, 1e9, 1, 0.1, 0], (count, 4)),
    )
    batch = ps.Batch.from_arrays(lower, upper, rows[..., :4], b, strict=(kinds == 1) & strict, equal=kinds == 2)
    return batch, rng.choice([0, 0, 1, 1, -1, 0.1, -0.3, 2], (count, 4))


def z3_rows(batch, index):
    """Return the variables and the facts of one problem without disjunctions, but for its disequations."""
    relations = np.full(batch.b.shape[1], "<=")
    for mask, relation in ((batch.strict, "<"), (batch.equal, "=")):
        if mask is not None:
            relations[mask[index, :, 0]] = relation
    ends = zip(batch.lower[index].tolist(), batch.upper[index].tolist(), strict=True)
    bounds = [tuple(end if np.isfinite(end) else None for end in pair) for pair in ends]
    rows = zip(batch.A[index, :, 0].tolist(), relations.tolist(), batch.b[index, :, 0].tolist(), strict=True)
    return theirs((bounds, list(rows)))


def assert_minimum(batch, c, index, status, value, x, accuracy="1e-9", value_is_exact=False):
    """Z3 finds the same status, and an infimum within the promised distance of `value`."""
    variables, facts = z3_rows(batch, index)
    assert satisfiable(*facts) == (status != "infeasible")
    if status == "infeasible":
        return
    solver, costs = z3.Optimize(), c[index].tolist()
    solver.add(*facts)
    goal = solver.minimize(sum(z3_number(cost) * variable for cost, variable in zip(costs, variables, strict=True)))
    assert solver.check() == z3.sat
    infinite, least, nudge = (Fraction(part.as_string()) for part in goal.lower_values())
    assert status == ("unbounded" if infinite else "unattained" if nudge else "optimal")
    if not infinite and value_is_exact:
        assert value == least
    elif not infinite:
        size = sum(abs(rational(cost) * rational(entry)) for cost, entry in zip(costs, x.tolist(), strict=True))
        assert abs(Fraction(float(value)) - least) <= Fraction(accuracy) * max(size, abs(least))
