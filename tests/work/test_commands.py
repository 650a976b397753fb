"""Steps that are programs: what they get, what they may say, and how they end."""

import json
import sys
from pathlib import Path

import psutil
import pytest

from tests.kit import audit
from tests.kit.destinations import FILL, Lake
from tests.kit.project import Project
from tests.kit.server import is_gone
from tests.kit.waiting import until

PRELUDE = """
import json, os, subprocess, sys, time
given = json.load(sys.stdin)
def step(*words, **keys):
    return subprocess.run([sys.executable, "-m", "skardi", "step", *words], capture_output=True, text=True, **keys)
def complete(result):
    return step("complete", json.dumps(result))
"""
COUNT = {"type": "object", "required": ["count"], "properties": {"count": {"type": "integer"}}}
FOREVER = "print(subprocess.Popen(['sleep', '600']).pid); time.sleep(600)"
SCRIPTS = {
    "tell": (
        "complete({'given': given, 'env': dict(os.environ), 'cwd': os.getcwd(), 'argv': sys.argv[1:]})",
        {"params": {"word": "{word}", "n": [1]}, "title": "On {word} {{x}}", "body": "{word}", "env": ["API_KEY"]},
    ),
    "correct": (
        """
for text in ['{"count": "3"}', '{', json.dumps({'count': 1, 'x': 'x' * 65536}), '{"count": 1e999}', '{"count": 99999999999999999999999}']:
    print(step("complete", "-", input=text).stderr.strip())
complete({'count': 3})
print(complete({'count': 4}).stderr.strip())
""",
        {"result_schema": COUNT},
    ),
    "crash": ("sys.exit(f\"attempt {given['attempt']} is no good\")", {}),
    "flaky": ("given['attempt'] > 1 or os.kill(os.getpid(), 9)", {}),
    "silent": ("pass", {"result_schema": COUNT, "max_retries": 0}),
    "mute": ("step('heartbeat'); time.sleep(600)", {"heartbeat_timeout_ms": 3000, "max_retries": 0}),
    "slow": (FOREVER, {"timeout_ms": 1000, "max_retries": 0}),
    "forever": (f"if given['attempt'] == 1: {FOREVER}", {}),
    "ask": (
        "step('comment', 'looking'); answer = step('block', 'which day?').stdout; print('went on'); complete([answer, json.loads(step('show').stdout)['comments'][1]['text']])",
        {"max_retries": 0},
    ),
    "keep": (
        "os.makedirs('a b', exist_ok=True); open('a b/page.html', 'w').write('<b>'); os.symlink(sys.argv[0], 'out'); os.symlink('..', 'up')",
        {"workspace": "dir:work/keep"},
    ),
    "noisy": (r"os.write(1, b'x' * 200000 + b'\n\xff\nlast')", {}),
}  # fmt: skip


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with Project(tmp_path_factory.mktemp("commands")) as project:
        project.target = Lake(project, "lake")
        project.job("fill", FILL)
        for name, (script, keys) in SCRIPTS.items():
            (project.jobs / f"{name}.py").write_text(PRELUDE + script)
            project.crew(
                name, {"name": "s", "command": [sys.executable, f"{name}.py", "$HOME; *"], **keys}
            )
        first = {"name": "s", "command": [sys.executable, "correct.py"], "result_schema": COUNT}
        for name, field in (("feed", "count"), ("misfed", "cuont")):
            params = {"batch": name, "rows": f"${{steps.s.{field}}}"}
            project.crew(
                name, first, {"name": "fill", "job": "fill", "params": params, "needs": ["s"]}
            )
        project.crew("absent", {"name": "s", "command": ["no-such-program"], "max_retries": 0})
        project.server = project.serve(
            "--allow-commands", env={"DB_PASSWORD": "hunter2", "API_KEY": "k"}
        )
        yield project
        audit.assert_ledger_is_sound(project.ledger)


def ended(server, crew, **given):
    crew_id = server.start_crew(crew, **given)
    server.wait_for_crew(crew_id)
    return server.steps(crew_id)["s"]


def lines(server, run_id):
    return [line["text"] for line in server.get(f"/jobs/runs/{run_id}/logs")["lines"]]


def followed(site, run_id):
    printed = site.cli(
        "job", "logs", run_id[:8], "--follow", "--format", "jsonl", "--server", site.server.url
    ).stdout
    return [json.loads(line)["text"] for line in printed.splitlines()]


def test_a_command_gets_its_inputs_as_json_and_none_of_the_servers_secrets(site):
    word = "$(id) ${steps.s.x}"

    result = ended(site.server, "tell", word=word)["result"]

    given = result["given"]
    assert (given["title"], given["body"], given["inputs"]) == (
        f"On {word} {{x}}",
        word,
        {"word": word, "n": [1]},
    )
    assert (result["argv"], result["env"]["API_KEY"]) == (["$HOME; *"], "k")
    assert not {"DB_PASSWORD", "SKARDI_FAULTS"} & set(result["env"])
    until(lambda: not Path(result["cwd"]).exists())


def test_a_refused_result_can_be_corrected_and_is_then_the_next_steps_input(site):
    step = ended(site.server, "feed")

    assert (step["result"], step["attempts"], site.target.rows("feed")) == (
        {"count": 3},
        1,
        [1, 2, 3],
    )
    problems = [
        "$.count: '3' is not of type 'integer'",
        "not valid JSON",
        "larger than 65536",
        "would change",
        "would change",
        "is over",
    ]
    for line, problem in zip(followed(site, step["run_id"]), problems, strict=True):
        assert problem in line


@pytest.mark.every_case
def test_a_field_that_the_result_lacks_fails_the_step_that_wants_it(site):
    crew_id = site.server.start_crew("misfed")
    assert site.server.wait_for_crew(crew_id) == "failed"
    assert "did you mean 'count'" in site.server.steps(crew_id)["fill"]["error"]
    file = site.jobs / "misfed.yaml"
    file.write_text(file.read_text().replace("cuont", "count"))

    site.server.restart().post(f"/crews/runs/{crew_id}/retry")

    assert (site.server.wait_for_crew(crew_id), site.target.rows("misfed")) == (
        "succeeded",
        [1, 2, 3],
    )


@pytest.mark.every_case
def test_a_kill_just_before_a_result_is_recorded_runs_the_command_again(site):
    server = site.server
    server.hold("completing")
    crew_id = server.start_crew("tell", word="again")
    server.reached("completing")

    assert server.restart().wait_for_crew(crew_id) == "succeeded"
    assert server.steps(crew_id)["s"]["result"]["given"]["attempt"] == 2


def test_a_crashed_step_is_retried_twice_and_then_given_up(site):
    step = ended(site.server, "crash")

    outcomes = [
        e["data"]["outcome"] for e in site.server.history(step["run_id"]) if "outcome" in e["data"]
    ]
    assert outcomes == ["crashed", "crashed", "gave_up"]
    assert step["error"] == "the command exited with code 1: attempt 3 is no good"
    assert lines(site.server, step["run_id"]) == [f"attempt {n} is no good" for n in (1, 2, 3)]


@pytest.mark.parametrize(
    ("crew", "attempts", "error"),
    [
        ("flaky", 2, None),
        ("silent", 1, "no `skardi step complete`"),
        ("mute", 1, "no heartbeat for 3000ms"),
        ("slow", 1, "command timed out after 1000ms"),
        ("absent", 1, "cannot run no-such-program: No such file"),
    ],
)
def test_how_a_command_can_end(site, crew, attempts, error):
    step = ended(site.server, crew)
    assert (step["attempts"], step["status"]) == (attempts, "failed" if error else "succeeded")
    assert error is None or error in step["error"]


@pytest.mark.parametrize("ending", ["cancel", "kill"])
def test_nothing_that_a_command_starts_outlives_it(site, ending):
    server = site.server
    crew_id = server.start_crew("forever")
    run_id = server.steps(crew_id)["s"]["run_id"]
    grandchild = psutil.Process(int(until(lambda: lines(server, run_id))[0]))

    server.post(f"/crews/runs/{crew_id}/cancel") if ending == "cancel" else server.restart()

    until(lambda: is_gone(grandchild), 10)
    assert server.wait_for_crew(crew_id) == ("cancelled" if ending == "cancel" else "succeeded")


@pytest.mark.every_case
def test_a_blocked_step_survives_a_restart_and_gets_the_answer(site):
    server = site.server
    crew_id = server.start_crew("ask")
    run_id = server.steps(crew_id)["s"]["run_id"]
    until(lambda: server.column_of(run_id) == "blocked")

    run = server.restart().status(run_id)
    assert (run["status"], run["waiting"]) == (
        "pending",
        "waits for `skardi job unblock` (which day?)",
    )
    assert [(c["actor"], c["text"]) for c in run["comments"]] == [("step:ask/s", "looking")]
    server.tell(run_id, "comment", comment="I will find out")
    site.cli("job", "unblock", run_id, "--comment", "Monday", "--server", server.url)

    assert server.wait(run_id)["result"] == ["Monday\n", "I will find out"]
    assert followed(site, run_id) == ["went on"]


def test_a_kept_workspace_is_served_and_nothing_outside_it(site):
    server = site.server
    route = f"/jobs/runs/{ended(server, 'keep')['run_id']}/artifacts"

    assert server.get(route)["artifacts"] == [{"path": "a b/page.html", "bytes": 3}]
    page = server.request("GET", f"{route}/a%20b/page.html")
    assert (page.content, page.headers["Content-Type"]) == (b"<b>", "application/octet-stream")
    for name in (
        "out",
        "up/../ctx.yaml",
        "../../ctx.yaml",
        "%2e%2e/%2e%2e/ctx.yaml",
        str(site.ctx),
        "a%20b",
        "%00",
    ):
        server.request("GET", f"{route}/{name}").error(404, "not_found")


def test_any_output_becomes_lines_of_json(site):
    *long, odd, last = followed(site, ended(site.server, "noisy")["run_id"])
    assert ("".join(long), odd, last) == ("x" * 200000, "\ufffd", "last")


@pytest.mark.every_case
def test_commands_need_the_flag_and_come_only_from_the_yaml(project):
    marker = project.path / "ran"
    project.crew(
        "c", {"name": "s", "command": ["sh", "-c", "skardi step block why; touch $0", str(marker)]}
    )
    refusing = project.serve()
    assert (
        "--allow-commands" in refusing.post("/crews/c/run").error(403, "commands_disabled")["error"]
    )
    server = project.serve("--allow-commands")
    run_id = server.steps(server.start_crew("c"))["s"]["run_id"]
    until(lambda: server.column_of(run_id) == "blocked")
    project.crew("c", {"name": "s", "command": ["true"]})

    server.restart().tell(run_id, "unblock")

    assert "the command of 'c/s' is another here" in until(
        lambda: server.status(run_id).get("waiting")
    )
    assert (server.status(run_id)["status"], marker.exists()) == ("pending", False)
    assert "only inside" in project.cli("step", "show").stderr
