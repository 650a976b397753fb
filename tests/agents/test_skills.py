import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from tests.kit.destinations import FILL


@pytest.mark.every_case
def test_each_skill_has_a_command_that_runs_as_written(project):
    project.lake()
    project.database("db", "CREATE TABLE t (id INTEGER, name TEXT, day DATE)")
    choice = {
        "name": {"enum": ["it's $HOME", "b"], "description": "One | other"},
        "most": {"default": 5},
    }
    project.pipeline(
        "Find things",
        "SELECT * FROM db.t WHERE name = {name} AND ({id} IS NULL OR id = {id}) AND array_has({ids}, id) LIMIT {most}",
        parameters=choice,
    )
    project.pipeline("add", "INSERT INTO db.t VALUES {rows}")
    project.job("fill", FILL)
    project.job("guarded", FILL, execution={"approval": "required"})
    project.crew("crew", {"name": "a", "job": "fill", "params": {"batch": "c", "rows": "{rows}"}})
    server, folder = project.serve(), project.path / ".claude/skills"

    project.cli("skills", "generate", "--server", server.url, "--jobs-db", project.ledger)

    assert sorted(path.name for path in folder.iterdir()) == [
        "add",
        "crew",
        "fill",
        "find-things",
        "guarded",
    ]
    env = {**os.environ, "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    for file in folder.glob("*/SKILL.md"):
        text = file.read_text()
        head = yaml.safe_load(text.split("---\n")[1])
        assert (head["name"], len(head["description"]) > 10) == (file.parent.name, True)
        [command] = re.findall(r"```sh\n(.*)\n```", text)
        done = subprocess.run(
            ["sh", "-c", command], cwd=project.path, env=env, capture_output=True, text=True
        )
        assert (done.returncode, "Warning" in done.stderr) == (0, False), (command, done.stderr)
    assert server.get("/jobs/runs?status=succeeded")["count"] == 2


def test_a_skill_that_a_person_wrote_stays_and_one_that_is_outdated_goes(project):
    folder = project.path / ".claude/skills"
    for name in ("mine", "old"):
        project.pipeline(name, "SELECT 1")
    project.cli("skills", "generate")
    (folder / "mine/SKILL.md").write_text("by hand")
    (project.pipelines / "old.yaml").unlink()

    printed = project.cli("skills", "generate").stdout

    assert [line.split()[0] for line in printed.splitlines()] == ["kept", "removed"]
    assert [(file.parent.name, file.read_text()) for file in folder.glob("*/*")] == [
        ("mine", "by hand")
    ]
