"""The workbench, without a browser."""

import polysa_jax as ps


def test_the_workbench_makes_random_problems_and_shows_mistakes():
    bench = ps.workbench()
    bench.tabs.selected_index, bench.random["Problems"].value = 1, 12
    bench.buttons["Solve"].click()
    assert "All 12" in bench.panels["batch"].value and "partial solution" in bench.panels["steps"].value
    assert all(name in bench.panels["steps"].value for name in ("A[3]", "D[0]", "D[1]", "holds"))
    assert all(box.children for box in bench.figures.values()) and len(bench.held.options) == 6
    bench.random["Variables"].value = 0
    bench.buttons["Solve"].click()
    assert "Variables must be at least 1" in bench.mistakes["problem"].value


def test_the_workbench_answers_and_says_what_it_leaves_out():
    bench = ps.workbench("var n in [0, 9] integer\n2 n <= 7\nmaximize n")
    bench.wanted.value = 3
    bench.buttons["Solve"].click()
    assert "optimal" in bench.panels["verdict"].value and "integer" in bench.panels["problem"].value
    assert all("takes no integer variables" in bench.panels[name].value for name in ("plot", "steps", "solutions"))
