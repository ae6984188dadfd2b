"""The experiments' own code: the baselines must be right, and a disagreement must stop a run."""

import itertools

import numpy as np
import pytest

import polysa_jax as ps
from experiments import chart, harness, look_ahead, peers


@pytest.mark.parametrize("preprocess", [False, True])
@pytest.mark.parametrize("full", [False, True])
def test_look_ahead_agrees_with_enumerating_the_grid(full, preprocess):
    batch, grid = ps.Family(3, 4, 3, 6, 2, 0.6).batch(40), np.array(list(itertools.product(range(-3, 4), repeat=3)))
    found = []
    for index in range(len(batch)):
        good = (batch.A[index] @ grid.T <= batch.b[index][..., None]).any(1).all(0)
        good &= (batch.D[index] @ grid.T != batch.e[index][:, None]).all(0)
        point = look_ahead.solve(batch, index, full, preprocess, None).point
        assert point.tolist() in grid[good].tolist() if good.any() else point is None
        found.append(good.any())
    assert 0 < sum(found) < len(found)


@pytest.mark.parametrize("peer", [peers.highs, peers.z3, peers.yices])
def test_peers_are_given_the_same_problems(peer):
    batch = ps.Family(3, 4, 2, 7, 2, 0.6).batch(30)
    status = ps.solve_batch(batch).status
    assert set(status) == {ps.Status.SAT, ps.Status.UNSAT} and (peer(batch).status == status).all()


def test_a_disagreement_stops_the_run():
    harness.cross_check("a peer", np.array([1, 2, 0]), np.array([1, 0, 2]))
    with pytest.raises(SystemExit, match=r"problems \[1\]"):
        harness.cross_check("a peer", np.array([1, 2]), np.array([1, 1]))


def test_the_chart_takes_the_fastest_peer_of_the_published_tables():
    published = (harness.ROOT / "docs" / "benchmarks.md").read_text("utf-8")

    row = {"ours": "2 µs", "HiGHS, dual simplex": "1 ms (500×)", "Z3": "> 10 s (5,000,000×)", "DAQP": "8 µs (4×)"}
    assert chart.fastest_peer(row) == (4, "DAQP") and chart.fastest_peer(row, ("HiGHS",)) == (500, "HiGHS")
    assert chart.fastest_peer({"ours": "4.57 µs", "HiGHS": "98.2 µs (22×)"}) == (22, "HiGHS")
    assert chart.fastest_peer({"ours": "2 s", "Z3": "500 ms"}) == (0.25, "Z3")
    ratios = [bars.first for bars in chart.ratios(published).values()]
    assert min(ratios) < 1 < max(ratios)
