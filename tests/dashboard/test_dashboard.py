"""The dashboard, in a real browser against a real server."""

import re
import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.kit.project import Project
from tests.kit.waiting import until

pytestmark = pytest.mark.every_case

FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--no-first-run",
]
PATIENCE_MS = 45_000
MARKUP = '<img src="x" onerror="alert(1)"><b>bold</b>'
BIG, LONG = "9007199254740993", "12345678901234567890.123456789012345678"
FILL = "SELECT CAST({batch} AS VARCHAR) AS batch, value AS n FROM generate_series(1, {rows})"
EXACT = "SELECT CAST({big} AS BIGINT) AS big, CAST({long} AS DECIMAL(38, 18)) AS long"
FAILS_ONCE = """
import pathlib, sys
print('<b>hello</b>')
report = pathlib.Path('the report.txt')
was_there = report.exists()
report.write_text('all well')
sys.exit(not was_there)
"""


# Not for the session: Playwright keeps an event loop running on this thread.
@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium")):
        pytest.skip("needs Chromium: apt-get install chromium")
    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=FLAGS)


@pytest.fixture(scope="module")
def site(browser, tmp_path_factory):
    with Project(tmp_path_factory.mktemp("dashboard")) as project:
        project.lake()
        project.lake("numbers")
        project.file("people.csv", "id,full_name\n1,Ada\n")
        project.job("fill", FILL)
        project.job("guarded", FILL, execution={"approval": "required"})
        project.job("exact", EXACT, "numbers", execution={"approval": "required"})
        project.job("broken", "SELECT CAST(full_name || {text} AS INT) AS n FROM people", "numbers")
        project.pipeline("digits", EXACT + ", {loose} AS loose")
        project.pipeline(
            "echo",
            "SELECT CAST({text} AS VARCHAR) AS text, length({key}) AS size, {tone} AS tone",
            parameters={
                "key": {"secret": True, "type": "string"},
                "tone": {"enum": ["soft", "loud"], "default": "soft"},
            },
        )
        project.crew(
            "team",
            {"name": "ask", "command": ["skardi", "step", "block", "Go on?"]},
            {
                "name": "report",
                "command": ["python", "-c", FAILS_ONCE],
                "workspace": "dir:out",
                "max_retries": 0,
                "needs": ["ask"],
            },
        )
        project.schedule("yearly", job="fill", cron="0 0 1 1 *", params={"batch": "y", "rows": 1})
        yield project, project.serve("--allow-commands", "--reload")


@pytest.fixture
def server(site):
    yield site[1]
    site[1].release_all()


@contextmanager
def visiting(browser, server):
    """A page that may log no error but the HTTP statuses in its `refusals`, nor call elsewhere."""
    context, faults = browser.new_context(base_url=server.url), []
    context.set_default_timeout(PATIENCE_MS)
    page = context.new_page()
    page.refusals = set()

    def logged(message):
        refusal = re.match(r"Failed to load resource: .* status of (\d+)", message.text)
        if message.type == "error" and not (refusal and int(refusal[1]) in page.refusals):
            faults.append(message.text)

    def stopped(route):
        faults.append(route.request.url)
        route.abort()

    page.on("console", logged)
    page.on("pageerror", lambda error: faults.append(error.stack))
    context.route(re.compile(f"^(?!(blob:)?{re.escape(server.url)}/)"), stopped)
    try:
        yield page
    finally:
        context.close()
    assert faults == []


@pytest.fixture
def page(browser, server):
    with visiting(browser, server) as page:
        yield page


def press(place, name):
    place.get_by_role("button", name=name, exact=True).click()


def enter(place, **values):
    for name, value in values.items():
        place.get_by_label(name, exact=True).fill(value)


def answer(page, verb, **values):
    dialog = page.get_by_role("dialog")
    enter(dialog, **values)
    press(dialog, verb)
    expect(dialog).to_have_count(0)


def card(page, run_id, lane):
    return page.get_by_role("region", name=lane).locator(f'[data-run="{run_id}"]')


def expect_status(page, text):
    expect(page.locator("h1 .badge")).to_have_text(text)


def expect_as_text(place):
    expect(place).to_contain_text(MARKUP)
    expect(place.page.locator("main img, dialog img, b:text-is('bold')")).to_have_count(0)


def opened_id(page, section="runs"):
    page.wait_for_url(re.compile(f"#/{section}/\\w+$"))
    return page.url.rpartition("/")[2]


def test_a_job_is_submitted_followed_live_and_undone(page, server):
    page.goto("/#/try/jobs/fill")
    press(page, "Acting as dashboard")
    answer(page, "Save", Name="Zoë 李")
    enter(page, batch="live", rows="1234")
    press(page, "Dry run")
    expect(page.get_by_text("The pre-flight passed")).to_be_visible()
    server.hold("staging")
    press(page, "Run job")
    run_id = opened_id(page)
    expect_status(page, "running")
    expect(page.get_by_text(re.compile(r"rows? so far"))).to_be_visible()
    enter(page, Comment="half typed")
    server.release("staging")

    expect_status(page, "succeeded")
    events = page.locator(".timeline strong")
    expect(events).to_have_text(["Submitted", "Started", "CommitStarted", "Committed"])
    expect(page.locator("section", has_text=re.compile("^SQL"))).to_contain_text(FILL)
    expect(page.get_by_label("Comment")).to_have_value("half typed")
    expect(page.get_by_label("Comment")).to_be_focused()
    assert server.status(run_id)["actor"] == "Zoë 李"

    press(page, "Undo")
    expect(page.get_by_role("dialog")).to_contain_text("1,234 rows")
    answer(page, "Go back")
    assert "undone_by" not in server.status(run_id)
    press(page, "Undo")
    answer(page, "Remove the rows")
    expect_status(page, "undone")


def test_the_board_approves_rejects_and_archives(page, server):
    page.goto("/")
    good, bad = (server.submit("guarded", batch=name, rows=2) for name in (MARKUP, "bad"))
    press(card(page, good, "Blocked"), "Review")
    expect_as_text(page.get_by_role("dialog").get_by_role("cell").first)
    assert server.status(good)["hold"] == "approval"
    answer(page, "Approve")
    expect(card(page, good, "Done")).to_contain_text("succeeded")

    press(card(page, bad, "Blocked"), "Reject")
    answer(page, "Reject", Reason="wrong month")
    expect(card(page, bad, "Done").locator(".badge")).to_have_text("cancelled")
    expect(card(page, bad, "Done")).to_contain_text("wrong month")
    press(card(page, bad, "Done"), "Archive")
    page.get_by_label("Show archived").check()
    expect(card(page, bad, "Archived")).to_be_visible()


def test_a_draft_is_released_and_cancelled_as_it_runs(page, server):
    page.goto("/#/try/jobs/fill")
    enter(page, batch="doomed", rows="5")
    press(page, "Save as draft")
    run_id = opened_id(page)
    page.get_by_role("link", name="Board").click()
    server.hold("staging")
    press(card(page, run_id, "Triage"), "Release")
    press(card(page, run_id, "Running"), "Cancel")
    answer(page, "Cancel run")
    server.release("staging")
    expect(card(page, run_id, "Done").locator(".badge")).to_have_text("cancelled")


def test_the_keyboard_is_enough_and_keeps_its_place(page, server):
    run_id = server.submit("guarded", batch="keys", rows=1)
    page.goto("/")
    expect(card(page, run_id, "Blocked")).to_be_visible()
    page.keyboard.press("Tab")
    expect(page.get_by_role("button", name="Skip to content")).to_be_focused()
    page.keyboard.press("Enter")
    comment = card(page, run_id, "Blocked").get_by_role("button", name="Comment")

    def tab_reaches_it():
        page.keyboard.press("Tab")
        return comment.evaluate("node => node === document.activeElement")

    until(tab_reaches_it)
    page.keyboard.press("Enter")
    page.keyboard.type("half")
    server.tell(run_id, "comment", comment="meanwhile")
    expect(card(page, run_id, "Blocked")).to_contain_text("meanwhile")
    page.keyboard.type(" and half")
    for key in ("Tab", "Tab", "Enter"):
        page.keyboard.press(key)
    expect(card(page, run_id, "Blocked")).to_contain_text("half and half")
    expect(comment).to_be_focused()

    server.cancel(run_id)
    expect(card(page, run_id, "Done").get_by_role("button", name="Comment")).to_be_focused()


def test_markup_shows_as_text(page, server):
    run_id = server.run("broken", text=MARKUP)["run_id"]
    page.goto(f"/#/runs/{run_id}")
    expect_as_text(page.locator("dd .value"))
    expect_as_text(page.locator(".note.failed"))
    enter(page, Comment=MARKUP)
    press(page, "Add comment")
    expect_as_text(page.locator("blockquote"))
    page.goto("/#/board")
    expect_as_text(card(page, run_id, "Done").locator("blockquote"))


def test_a_pipelines_form_hides_a_secret_and_shows_cells_as_text(page):
    page.goto("/#/try/pipelines/echo")
    expect(page.get_by_label("key", exact=True)).to_have_attribute("type", "password")
    enter(page, text=MARKUP, key="007")
    press(page, "Execute")
    expect(page.get_by_role("cell")).to_have_text([MARKUP, "3", "soft"])
    expect_as_text(page.get_by_role("cell").first)
    page.get_by_label("text is NULL").check()
    page.get_by_label("tone", exact=True).select_option(label="loud")
    press(page, "Execute")
    expect(page.get_by_role("cell")).to_have_text(["NULL", "3", "loud"])


def test_no_digit_is_lost(page):
    page.goto("/#/try/pipelines/digits")
    page.refusals.add(400)
    enter(page, big="many", long=LONG, loose=BIG)
    press(page, "Execute")
    expect(page.get_by_role("alert")).to_contain_text("'big'")
    enter(page, big=BIG)
    press(page, "Execute")
    expect(page.locator("td.number")).to_have_text([BIG, LONG, BIG])

    page.goto("/#/try/jobs/exact")
    expect(page.get_by_role("heading", name="exact")).to_be_visible()
    enter(page, big=BIG, long=LONG)
    press(page, "Run job")
    expect(page.locator("dd .value")).to_have_text([BIG, LONG])
    press(page, "Review")
    expect(page.get_by_role("dialog").get_by_role("cell")).to_have_text([BIG, LONG])


def test_a_crew_is_unblocked_and_retried_from_its_graph(page):
    page.goto("/#/try/crews/team")
    press(page, "Run crew")
    crew = f"/#/crews/{opened_id(page, 'crews')}"
    expect(page.locator(".edge")).to_have_count(1)
    page.locator("a.node", has_text="needs a person").click()
    press(page, "Unblock")
    expect(page.get_by_role("dialog")).to_contain_text("Go on?")
    answer(page, "Unblock", Answer="yes")
    page.goto(crew)
    press(page, "Retry failed steps")
    expect_status(page, "succeeded")

    page.locator("a.node", has_text="report").click()
    expect(page.get_by_role("log")).to_have_text("<b>hello</b>")
    with page.expect_download() as download:
        press(page, "the report.txt")
    assert download.value.path().read_text() == "all well"


def test_a_crew_is_cancelled(page, server):
    page.goto(f"/#/crews/{server.start_crew('team')}")
    press(page, "Cancel")
    answer(page, "Cancel crew")
    expect_status(page, "cancelled")


def test_schedules_runs_sources_and_the_chain(page):
    page.goto("/#/schedules")
    press(page, "Pause")
    press(page, "Resume")
    expect(page.get_by_text("active")).to_be_visible()
    press(page, "Run now")
    run_id = opened_id(page)
    expect_status(page, "succeeded")

    page.goto("/#/runs?job=fill")
    expect(page.get_by_role("link", name=run_id[:8])).to_be_visible()
    expect(page.locator(".chart rect.succeeded").last).to_be_visible()
    page.get_by_role("combobox", name="Status").select_option("failed")
    expect(page.get_by_text("No run matches")).to_be_visible()
    assert page.url.endswith("#/runs?job=fill&status=failed")

    page.get_by_role("link", name="Sources").click()
    expect(page.get_by_role("cell", name="full_name")).to_be_visible()
    page.get_by_role("link", name="Audit").click()
    press(page, "Verify the chain")
    expect(page.get_by_text("The chain is whole")).to_be_visible()
    expect(page.locator(".timeline")).to_contain_text("SchedulePaused")


def test_nothing_scrolls_sideways_on_a_phone(page, server):
    run_id = server.submit("guarded", batch="w" * 300, rows=1)
    server.tell(run_id, "comment", comment="w" * 300)
    page.set_viewport_size({"width": 360, "height": 740})
    views = {
        "board": ".card",
        "runs": "main:has(.chart) table",
        f"crews/{server.start_crew('team')}": ".node",
        "crews": "[aria-label='Runs of crews']",
        "schedules": "text=yearly",
        "try/jobs/fill": "form",
        "sources": "table",
        "audit": ".timeline li",
        f"runs/{run_id}": "main:has(blockquote) .timeline li",
    }
    overflow = "node => node.scrollWidth - node.clientWidth"
    for address, content in views.items():
        page.goto(f"/#/{address}")
        expect(page.locator(content).first).to_be_visible()
        assert page.locator("html").evaluate(overflow) == 0, address
    press(page, "Review")
    assert page.get_by_role("dialog").evaluate(overflow) == 0


def test_a_failed_reload_shows_as_a_banner(page, site):
    wrong = site[0].pipelines / "wrong.yaml"
    wrong.write_text("kind: pipeline\n")
    try:
        until(lambda: site[1].get("/session")["reload_error"])
        page.goto("/")
        expect(page.locator("#banners")).to_contain_text("wrong.yaml")
    finally:
        wrong.unlink()


def test_signing_in_and_out(browser, project):
    project.lake()
    project.job("fill", FILL)
    admin, reader = (
        re.search(r"\S+", project.audit("token", "create", name, "--scope", scope))[0]
        for name, scope in (("root", "admin"), ("guest", "read"))
    )
    with visiting(browser, project.serve("--auth")) as page:
        page.refusals |= {401, 403}

        def sign_in(token):
            enter(page, Token=token)
            page.keyboard.press("Enter")

        page.goto("/")
        sign_in("wrong")
        expect(page.get_by_role("alert")).to_be_visible()
        sign_in(reader)
        page.get_by_role("link", name="Start a job").click()
        enter(page, batch="b", rows="1")
        press(page, "Run job")
        expect(page.get_by_role("alert")).to_contain_text("needs the scope 'write'")
        press(page, "Sign out")
        assert page.evaluate("sessionStorage.length + localStorage.length") == 0

        sign_in(admin)
        enter(page, batch="b", rows="1")
        press(page, "Run job")
        opened_id(page)
        page.reload()
        expect(page.locator(".timeline")).to_contain_text("Committed")
        expect(page.locator(".timeline")).to_contain_text("by root")

        project.audit("token", "revoke", "root")
        expect(page.get_by_text("no longer accepts your token")).to_be_visible()
