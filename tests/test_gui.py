"""`polysa gui` in a real browser."""

import contextlib
import os
import re
import shutil
import signal
import subprocess
import time
from types import SimpleNamespace

import psutil
import pytest
from playwright.sync_api import expect, sync_playwright
from support import COMMAND

BROWSER = shutil.which("chromium") or shutil.which("chromium-browser")
SOFTWARE_WEBGL = ["--use-angle=swiftshader", "--enable-unsafe-swiftshader"]
QUIET = ["--disable-quic", "--disable-background-networking", "--disable-component-update"]
PATIENCE = 100
"""Seconds. Only a fault makes a test wait this long, and the server would end an abandoned kernel only later."""
BOX = "var x, y in [0, 10]\n"
SOLID = "var x, y, z in [0, 10]\nwood: x + y + z <= 12\nlabour: x - y <= 3\nmaximize 2x + z"
HOLES = 16
PIGEONS = "\n".join(
    [f"var {', '.join(f'p{one}' for one in range(HOLES))} in [1, {HOLES - 1}]"]
    + [f"p{one} - p{other} >= 1 or p{other} - p{one} >= 1" for one in range(HOLES) for other in range(one)]
    + [" + ".join(f"{one + 1} p{one}" for one in range(HOLES)) + " >= 0"]
)
"""No search ends on this."""

pytestmark = pytest.mark.skipif(BROWSER is None, reason="no Chromium on PATH")


@contextlib.contextmanager
def serving(*options):
    command = [*COMMAND, "gui", "--port", "0", "--no-browser", *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            url = re.search(r"http://\S+", server.stdout.readline())[0]  # as a terminal or a double click takes it
            process = psutil.Process(server.pid)
            while not (listening := [one for one in process.net_connections() if one.status == "LISTEN"]):
                assert server.poll() is None
                time.sleep(0.1)
            assert {connection.laddr.ip for connection in listening} == {"127.0.0.1"}
            yield SimpleNamespace(url=url, root=url.partition("?")[0], process=process)
        finally:
            server.send_signal(signal.SIGTERM)
            try:
                server.wait(20)
            finally:
                server.kill()


@pytest.fixture(scope="module")
def browser():
    expect.set_options(timeout=1000 * PATIENCE)
    with (
        sync_playwright() as driver,
        driver.chromium.launch(executable_path=BROWSER, args=QUIET + SOFTWARE_WEBGL) as browser,
    ):
        yield browser


@contextlib.contextmanager
def visiting(browser, server):
    """This page must neither raise an error nor ask another server for anything."""
    with browser.new_context(viewport={"width": 1200, "height": 900}) as context:
        page, faults = context.new_page(), []
        page.set_default_timeout(1000 * PATIENCE)
        page.route(
            lambda url: not url.startswith((server.root, "blob:")),
            lambda route: (faults.append(route.request.url), route.abort()),
        )
        page.on("pageerror", lambda error: "blob:" in str(error.stack) and faults.append(error))  # our script is one
        yield page
        assert not faults


@pytest.fixture(scope="module")
def server():
    with serving("--token") as server:
        yield server


@pytest.fixture
def page(browser, server):
    with visiting(browser, server) as page:
        yield page
        page.goto("about:blank")  # this ends its kernel


def press(page, label):
    page.get_by_role("button", name=label, exact=True).click()


def open_workbench(page, server):
    page.goto(server.url)
    page.get_by_label("Time limit (s)").fill(str(10 * PATIENCE))


def solve(page, text):
    page.get_by_label("Problem", exact=True).fill(text)
    press(page, "Solve")


def expect_verdict(page, word):
    expect(page.locator(".polysa-verdict strong")).to_have_text(word)


def expect_rest(page):
    expect(page.get_by_role("button", name="Stop")).to_be_disabled()


def wait_until(page, condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        page.wait_for_timeout(100)


def have_ended(processes):
    def has_ended(process):
        try:
            return process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return all(map(has_ended, processes))


def newest_processes(page, server):
    """Return the last page's kernel, the process that solves, and the one that draws."""
    kernel = max(server.process.children(), key=psutil.Process.create_time)
    wait_until(page, lambda: {"verdict", "pictures"} == {job_of(one) for one in kernel.children()})
    return kernel, *sorted(kernel.children(), key=job_of, reverse=True)


def job_of(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return "".join(process.cmdline()).rpartition(".")[2]


def drag(page, element, start, end):
    """Drag across the element's middle, between two shares of its width."""
    element.scroll_into_view_if_needed()
    box = element.bounding_box()
    page.mouse.move(box["x"] + start * box["width"], middle := box["y"] + box["height"] / 2)
    page.mouse.down()
    page.mouse.move(box["x"] + end * box["width"], middle, steps=5)
    page.mouse.up()


@pytest.mark.slow
def test_a_visit_to_the_workbench(page, server):
    open_workbench(page, server)
    page.get_by_label("Solutions").fill("25")
    solve(page, 'var "<b>x</b>", "$y_$" in [0, 10]\n"<b>x</b>" + "$y_$" <= 8\n"$y_$" != 1')
    expect_verdict(page, "sat")
    expect(page.locator(".polysa-steps")).to_contain_text("<b>x</b> + $y_$ ≤ 8")
    expect(page.get_by_label("Constraints")).to_contain_text('line 2: "<b>x</b>" + "$y_$" <= 8')
    expect(page.get_by_alt_text("The region")).to_be_visible()
    expect(page.locator(".polysa-solutions tbody tr")).to_have_count(20)
    press(page, "Show more (5 left)")
    expect(page.locator(".polysa-solutions tbody tr")).to_have_count(25)

    page.get_by_label("Solutions").fill("3")
    solve(page, SOLID)
    expect(page.locator(".polysa-verdict")).to_contain_text("optimal · value 15")
    solid, cuts = page.locator(".polysa-region .js-plotly-plot"), page.locator(".polysa-cuts")
    expect(solid).to_contain_text("optimum")
    expect(cuts.locator(".gtitle")).to_contain_text("the box")
    if picture := os.environ.get("POLYSA_SCREENSHOT"):
        page.get_by_label("Time limit (s)").fill("30")
        page.screenshot(path=picture)
    expect(solid.locator(".modebar-btn").first).to_be_attached()
    expect(solid.locator('.modebar-btn[data-title*="Share"]')).to_have_count(0)
    eye = "plot => plot._fullLayout.scene._scene.getCamera().eye.x"
    before = solid.evaluate(eye)
    drag(page, solid.locator("canvas").last, 0.5, 0.8)
    wait_until(page, lambda: solid.evaluate(eye) != pytest.approx(before, abs=0.05))
    drag(page, cuts.locator(".slider-rail-touch-rect"), 0.01, 0.99)
    expect(cuts.locator(".gtitle")).to_contain_text("2. x - y <= 3")


@pytest.mark.slow
def test_no_problem_hangs_the_page_and_a_reload_keeps_the_text(page, server):
    open_workbench(page, server)
    text, status = page.get_by_label("Problem", exact=True), page.get_by_role("status")
    text.fill(SOLID)
    page.get_by_text("Random problems").click()
    page.get_by_label("Seed").fill("1")
    press(page, "Generate")
    expect_verdict(page, "unsat")
    expect(page.locator(".polysa-region")).to_contain_text("these constraints conflict")
    expect_rest(page)
    expect(text).to_have_value(re.compile("^var x1"))
    press(page, "Back to my text")
    expect(text).to_have_value(SOLID)

    _, solver, _ = newest_processes(page, server)
    solve(page, PIGEONS)
    expect(status).to_have_text("Solving…")
    expect(page.locator(".polysa-verdict strong")).to_have_count(0)
    press(page, "Stop")
    expect(status).to_have_text("Stopped while solving.")
    wait_until(page, lambda: have_ended([solver]))

    page.get_by_label("Time limit (s)").fill("0.5")
    for label in ("Variables", "Inequalities"):
        page.get_by_label(label).fill("500")
    press(page, "Generate")
    expect(page.locator(".polysa-random-mistake")).to_contain_text("reading the problem: the time limit of 0.5 s")
    expect_rest(page)

    page.reload()
    expect(text).to_have_value(PIGEONS)
    expect(page.get_by_label("Time limit (s)")).to_have_value("0.5")


@pytest.mark.slow
def test_figures_have_their_data_on_a_slow_machine_and_plotly_comes_once(page, server):
    sizes = []
    page.on("websocket", lambda socket: socket.on("framereceived", lambda frame: sizes.append(len(frame))))
    page.on("response", lambda response: "plotly" in response.url and sizes.append(float("inf")))
    open_workbench(page, server)
    page.context.new_cdp_session(page).send("Emulation.setCPUThrottlingRate", {"rate": 6})
    for wood in (12, 13, 14):
        solve(page, SOLID.replace("12", str(wood)))
        expect(page.locator(".polysa-region .gtitle")).to_contain_text(f"value {wood + 3}")
        expect(page.locator(".polysa-region .legend")).to_contain_text("feasible")
        expect(page.locator(".polysa-cuts .legend")).to_contain_text("true polytope")
        expect(page.locator(".polysa-cuts .slider-rail-touch-rect")).to_be_attached()
        drawn = "plots => plots.map(plot => plot._fullLayout.scene._scene.glplot.objects.length > 0)"
        assert page.locator(".js-plotly-plot").evaluate_all(drawn) == [True, True]
    assert sum(size > 1_000_000 for size in sizes) == 1


@pytest.mark.slow
@pytest.mark.parametrize("options", [[], ["--token"]], ids=["open", "token"])
def test_a_pages_processes_end_with_it(browser, options):
    with serving(*options) as server, visiting(browser, server) as page:
        open_workbench(page, server)
        first = newest_processes(page, server)
        kernel = page.evaluate("JSON.parse(document.getElementById('jupyter-config-data').textContent).kernelId")
        assert page.request.post(f"{server.root}voila/api/shutdown/{kernel}").status == 403  # it lacks the XSRF token
        if options:
            with browser.new_context() as stranger:
                assert stranger.request.get(server.root, max_redirects=0).status == 302
        solve(page, PIGEONS)
        expect(page.get_by_role("status")).to_have_text("Solving…")
        page.reload()
        wait_until(page, lambda: have_ended(first))

        expect(page.get_by_label("Constraints")).to_contain_text("line 2")
        second, other = newest_processes(page, server), page.context.new_page()
        page.close(run_before_unload=True)
        wait_until(other, lambda: have_ended(second))


@pytest.mark.slow
def test_the_text_the_list_and_the_answer_stay_together(browser):
    with serving() as server, visiting(browser, server) as page:
        open_workbench(page, server)
        text, listed = page.get_by_label("Problem", exact=True), page.get_by_label("Constraints").locator("option")
        addition, stale = page.get_by_label("New constraint"), page.get_by_text("this answer is for the earlier one")
        solve(page, BOX + "x + y <= 8\ny >= 1")
        expect_verdict(page, "sat")
        addition.fill("x >= 9")
        addition.press("Enter")
        expect_verdict(page, "unsat")
        expect(addition).to_have_value("")
        expect(listed).to_have_text(["line 2: x + y <= 8", "line 3: y >= 1", "line 4: x >= 9"])
        listed.first.click()
        press(page, "Remove")
        expect_verdict(page, "sat")
        press(page, "Solve")
        expect_rest(page)
        expect(page.locator(".polysa-problem")).to_contain_text("line 3: x ≥ 9")
        expect(text).to_have_value(kept := BOX + "y >= 1\nx >= 9\n")

        page.get_by_label("Restarts").fill("0")
        addition.fill("x <= 1")
        press(page, "Add")
        expect(page.locator(".polysa-live-mistake")).to_have_text("Restarts must be at least 1")
        expect(text).to_have_value(kept)
        expect(listed).to_have_text(["line 2: y >= 1", "line 3: x >= 9"])
        expect(addition).to_have_value("x <= 1")
        expect_verdict(page, "sat")
        expect(stale).to_be_hidden()

        page.get_by_label("Restarts").fill("1")
        solve(page, BOX + "x <= <= 1")
        expect(page.locator(".polysa-problem-mistake")).to_contain_text("line 2: syntax error")
        expect(listed).to_have_text(["line 2: x <= <= 1"])
        expect(stale).to_be_visible()
        text.fill(kept)
        expect(stale).to_be_hidden()

        processes = [server.process, *newest_processes(page, server)]
        server.process.terminate()
        wait_until(page, lambda: have_ended(processes))
        solve(page, BOX + "x >= 11")
        expect(stale).to_be_visible()
        expect(page.get_by_text("The server may have stopped")).to_be_visible()
