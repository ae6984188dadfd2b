"""The workbench without a browser: the page's messages go to the widget, and its two processes are real."""

import html
import itertools
import json
import queue
import re
import time
from types import SimpleNamespace

import psutil
import pytest

import polysa_jax as ps
from polysa_jax.explore.bench import form, pictures, verdict
from polysa_jax.model.budget import Budget

BOX = "var x, y in [0, 10]\n"
DEFAULTS = {field.label: str(field.default) for field in (*form.SEARCH_FIELDS, *form.RANDOM_FIELDS, form.SHOWN_FIELD)}
PATIENCE = 300
"""Seconds. Only a fault makes a test wait this long."""
SLOW_TO_READ = BOX + "x+y<=30\n" * 450_000
"""Parsing never looks at the clock, and this takes it most of a minute."""


def plain(markup):
    return html.unescape(re.sub("<[^>]*>", "", markup))


def rows_of(markup):
    return [list(map(plain, re.findall("<td>(.*?)</td>", row))) for row in re.findall("<tr>(<td>.*?)</tr>", markup)]


class Page:
    """This stands in for the browser."""

    def __init__(self):
        others = set(psutil.Process().children())
        self.bench, self.inbox, self.keys = ps.workbench(), queue.Queue(), map(str, itertools.count())
        self.bench._send = lambda message, buffers=None: self.inbox.put(message.get("content", {}))
        self.workers = lambda: set(psutil.Process().children()) - others

    def tell(self, **message):
        self.bench._handle_custom_msg(message, [])

    def until(self, *kinds, key=None):
        """Return the messages about a request, up to the first of these kinds."""
        messages = []
        while not messages or messages[-1]["type"] not in kinds:
            if (message := self.inbox.get(timeout=PATIENCE)) and key in (None, message.get("request")):
                messages.append(message)
        return messages

    def start(self, text="", action="solve", fields=None, addition="", removal=None):
        values = DEFAULTS | {"Method": "auto", "Time limit (s)": str(PATIENCE)} | (fields or {})
        key = next(self.keys)
        self.tell(
            type="request", request=key, action=action, text=text, addition=addition, removal=removal, fields=values
        )
        return key

    def press(self, *arguments, **options):
        *messages, last = self.until("refused", "ended", key=self.start(*arguments, **options))
        panels = {one["name"]: one for one in messages if one["type"] == "panel"}
        return SimpleNamespace(
            text=messages[0]["text"] if messages else None,
            is_refused=last["type"] == "refused" and not messages,
            message=last["message"],
            html={name: panel["html"] for name, panel in panels.items()},
            shows={name: plain(panel["html"]) for name, panel in panels.items()},
            figures={name: json.loads(panel["figure"]) for name, panel in panels.items() if panel["figure"]},
        )

    def listed(self, text):
        self.tell(type="list", edit="", text=text)
        return self.until("list")[-1]["rows"]


@pytest.fixture(scope="module")
def page():
    page = Page()
    yield page
    page.bench.close()
    assert not page.workers()


def test_a_random_problem_is_written_into_the_text(page):
    answer = page.press(action="generate", fields={"Problems": "12"})
    assert "All 12" in answer.shows["batch"] and set(answer.figures) == {"region", "cuts"} and not answer.message
    assert [row[0].partition(":")[0] for row in rows_of(answer.html["steps"])] == [
        *(f"A[{row}]" for row in range(4)),
        *("D[0]", "D[1]"),
    ]
    fifth = page.press(action="show", fields={"Problems": "12", "Show problem": "5", "Atoms in each": "2"})
    drawn = ps.Family(3, 4, 2, 20, 2).problem(4)
    assert ps.parse(fifth.text).meaning == drawn.meaning == page.bench.session.problem.meaning


@pytest.mark.parametrize(
    "request_", [{"action": "generate", "fields": {"Seed": "1"}}, {"text": "var x, y, z in [0, 1]\nx + y + z >= 4"}]
)
def test_an_empty_region_in_space_is_drawn(page, request_):
    answer = page.press(**request_)
    assert answer.shows["verdict"].startswith("unsat") and not answer.message
    assert all(answer.figures[name]["data"] for name in ("region", "cuts"))


def test_add_and_remove_rewrite_the_text_and_keep_the_rest(page):
    text = f"# plan\n{BOX}x + \\  # goes on\n  y <= 8\nmaximize x"
    added = page.press(text, "add", addition="need: x >= 9")
    assert added.text == f"{text}\nneed: x >= 9\n" and added.shows["verdict"].startswith("unsat")
    first, second = page.listed(added.text)
    assert (first[0], second) == (3, (6, "need: x >= 9"))
    removed = page.press(added.text, "remove", removal=list(first))
    assert removed.text == f"# plan\n{BOX}maximize x\nneed: x >= 9\n" and "value 10" in removed.shows["verdict"]
    assert page.bench.session is page.bench.session and page.bench.session.optimize().value == 10


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        ({"text": " # nothing\n"}, "there is no problem to solve"),
        ({"text": "var x\nx <= <= 1"}, "line 2: syntax error"),
        ({"action": "add", "addition": "z >= 1"}, "unknown name 'z'"),
        ({"action": "add", "addition": "var z"}, "type a constraint"),
        ({"action": "add", "addition": "x >= 1", "text": BOX + "x <= 1 \\"}, "line 2: the text ends with a backslash"),
        ({"action": "add", "addition": "x >= 1", "fields": {"Restarts": "0"}}, "Restarts must be at least 1"),
        ({"action": "add", "addition": "x >= 1", "fields": {"Solutions": "2.5"}}, "Solutions must be a whole number"),
        ({"action": "add", "addition": "x >= 1", "fields": {"Time limit (s)": "-1"}}, "Time limit (s) must be"),
        ({"action": "add", "addition": "x >= 1", "text": "var x", "fields": {"Method": "hsa"}}, "x is unbounded"),
        ({"text": "var n in [0, 1] integer", "fields": {"Method": "hsa"}}, "line 1: hsa takes no integer"),
        ({"action": "remove"}, "choose a constraint"),
        ({"action": "remove", "removal": [2, "x <= 4"]}, "the text has changed"),
        ({"action": "remove", "removal": [2, "x <= 5"], "text": BOX + "x <= 5\nx <"}, "line 3: syntax error"),
        ({"action": "generate", "fields": {"Variables": "0"}}, "Variables must be at least 1"),
        ({"action": "generate", "fields": {"Variables": "99999"}}, "one problem has"),
        ({"action": "show", "fields": {"Show problem": "2"}}, "Show problem must be at most 1"),
    ],
)
def test_a_refused_request_changes_nothing(page, request_, message):
    before = page.bench.session
    answer = page.press(**{"text": BOX + "x <= 5"} | request_)
    assert answer.is_refused and answer.message.startswith(message) and page.bench.session is before


def test_the_time_limit_ends_work_that_ignores_the_clock(page):
    page.press(BOX)
    workers = page.workers()
    answer = page.press(SLOW_TO_READ, fields={"Time limit (s)": "1"})
    assert answer.is_refused and "reading the problem: the time limit of 1 s" in answer.message
    assert "Time limit (s)" in answer.message and len(workers - page.workers()) == 1
    assert page.press(BOX).shows["verdict"].startswith("sat")


def test_nothing_follows_the_end_of_a_stopped_or_superseded_request(page):
    slow, drawing = page.start(SLOW_TO_READ), page.start(BOX + "x <= 1")
    messages = page.until("panel")
    stopped = page.start(BOX + "x <= 2")
    messages += page.until("accepted")
    page.tell(type="stop")
    last = page.start(BOX + "x >= 11")
    while (messages[-1]["request"], messages[-1]["type"]) != (last, "ended"):
        messages += page.until("ended")
    for key in (slow, drawing, stopped):
        kinds = [message["type"] for message in messages if message["request"] == key]
        assert [kind for kind in kinds if kind in ("refused", "ended")] == kinds[-1:]
    assert messages[0]["message"] == "Stopped while reading the problem." and not messages[-1]["message"]


def test_a_process_that_dies_ends_its_request_and_is_replaced(page):
    page.press(BOX)
    (solver,) = (worker for worker in page.workers() if worker.cmdline()[-1].endswith("verdict"))
    idle, key = solver.cpu_times().user, page.start(SLOW_TO_READ)
    while solver.cpu_times().user < idle + 0.2:
        time.sleep(0.05)
    solver.kill()
    assert "has died" in page.until("refused", key=key)[-1]["message"]
    assert page.press(BOX).shows["verdict"].startswith("sat")


def test_an_unexpected_error_ends_the_request_with_a_message(page):
    answer = page.press(BOX, fields={"Method": "missing"})
    assert answer.is_refused and "unexpected error" in answer.message and "KeyError" in answer.message


def test_a_picture_that_fails_leaves_the_others(monkeypatch):
    monkeypatch.setattr(pictures, "scene_of", lambda *_, **__: 1 / 0)
    request = form.Request(BOX + "x <= 1", "auto", 1, 1, PATIENCE)
    *_, solved = verdict.job(Budget(), request)
    panels = {one.name: one for one in pictures.job(Budget(), request, solved) if hasattr(one, "name")}
    assert "ZeroDivisionError" in panels["region"].html and panels["cuts"].figure


def test_a_page_that_opens_later_gets_the_answer(page):
    page.press(BOX + "x >= 11")
    page.tell(type="opened")
    first, second, *_, last = page.until("restored")[-1]["messages"]
    assert first["text"] == BOX + "x >= 11" and "unsat" in second["html"] and last["type"] == "ended"


def test_an_empty_domain_names_its_line_and_has_no_points(page):
    answer = page.press(text := "var x in [0, 1]\nvar y in [5, 1]\nx + y <= 9")
    assert [len(step.points) for step in ps.trace(ps.parse(text))] == [0]
    assert rows_of(answer.html["verdict"]) == [["line 2: y ∈ [5, 1], which is empty"]] and not answer.figures
    assert rows_of(answer.html["steps"]) == [["line 3: x + y ≤ 9", "", "", "", "none"]]


@pytest.mark.parametrize(
    ("constraints", "taken", "solvable"),
    [
        (["x + y <= 12", "x <= 2 or y <= 3", "x >= 5", "x + y <= 4"], {1: "y ≤ 3"}, 3),
        (["x != 5", "x = 5 or x = 7", "y != 5", "x < 7", "y <= 1"], {1: "x = 7"}, 3),
        (["abs(x - 5) >= 2", "x >= 4", "x <= 6"], {0: "x ≥ 7"}, 2),
        ([" or ".join(f"(x = {at} and y = {at})" for at in range(7)), "x > 5"], {0: "x = 6 ∧ y = 6"}, 2),
        (["false", "x <= 1"], {}, 0),
    ],
)
def test_the_replay_is_true_of_every_start_of_the_list(page, constraints, taken, solvable):
    text = BOX + "\n".join([*constraints, "minimize abs(y - 1)"])
    rows, problem = rows_of(page.press(text).html["steps"]), ps.parse(text)
    assert [row[-1] != "none" for row in rows] == [index < solvable for index in range(len(constraints))]
    assert {index: row[0].partition("took ")[2] for index, row in enumerate(rows) if "took" in row[0]} == taken
    for count, row in enumerate(rows[:solvable], 1):
        x, y = row[-1].strip("()").split(", ")
        assert ps.solve(ps.parse("\n".join([BOX, *constraints[:count], f"x = {x}", f"y = {y}"]))).status == "sat"
    steps = [step for step in ps.trace(problem)[1:] if step.constraint in problem.constraints[:solvable]]
    assert all(len(step.points) for step in steps)
    assert {problem.constraints.index(step.constraint) for step in steps if step.alternative is not None} == set(taken)


def test_tables_hold_every_row_and_coordinate(page):
    sizes = {"Variables": "12", "Inequalities": "25", "Tightness": "-0.5", "Solutions": "30"}
    answer = page.press(action="generate", fields=sizes)
    steps, solutions = rows_of(answer.html["steps"]), rows_of(answer.html["solutions"])
    assert len(steps) == len(rows_of(answer.html["problem"])) == 27 and "x12" in steps[0][-1]
    assert (len(solutions), len(solutions[0])) == (30, 12)


@pytest.mark.parametrize(
    ("text", "method", "wanted"),
    [
        ("var x in [0, inf]\nx >= 1", "auto", ["1 variable and 1 constraint", "[0, ∞)", "above, and the cuts start"]),
        (BOX + "x + y < 3\nmaximize x + 2y", "auto", ["which is no solution:x0y3", "One solution, whose value is"]),
        (BOX + "x + y <= 3\nmaximize 2x", "auto", ["dual valueline 22"]),
        ("var x\nmaximize x", "auto", ["without end in this direction:x1"]),
        ("var n in [0, 9] integer\n2 n <= 7\nmaximize n", "auto", ["optimal", "No plot: drawing a region takes no"]),
        (f"var {', '.join(f'x{at}' for at in range(40))} in [0, 1]\nx1 <= x2", "hsa", ["set “Method” to auto"]),
    ],
)
def test_the_page_speaks_in_its_own_terms(page, text, method, wanted):
    shown = " ".join(page.press(text, fields={"Method": method}).shows.values())
    assert [phrase for phrase in wanted if phrase not in shown] == []
    assert not re.search(r"method=|_limit|constraint \d|relax|1 constraints", shown)


@pytest.mark.parametrize("last", ['"<img>": "<b>" >= 9', 'maximize "<b>"'])
def test_names_stay_text(page, last):
    answer = page.press(f'var "<b>", y, z, a, b, c, d in [0, 5]\n"<u>": "<b>" + y <= 3 or "<b>" <= 1\n{last}')
    assert "<b>" in answer.shows["verdict"] and "<b>" in answer.shows["steps"]
    assert not re.search("<(b|u|img)>", str(answer.html) + str(answer.figures))
