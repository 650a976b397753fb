"""Skardi as a user installs it, away from this checkout."""

import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import lance
import pytest

ROOT = Path(__file__).parents[2]


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def source(tmp_path):
    copy = tmp_path / "source"
    shutil.copytree(ROOT / "skardi", copy / "skardi", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, copy)
    return copy


def wheel(source):
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", source)
    return next((source / "dist").glob("*.whl"))


def git_url(source):
    if not shutil.which("git"):
        pytest.skip("needs git")
    author = ("-c", "user.name=test", "-c", "user.email=test@example.invalid")
    for command in (["init"], ["add", "."], [*author, "commit", "-m", "Everything"]):
        run("git", *command, cwd=source)
    return f"git+{source.as_uri()}"


@pytest.mark.parametrize("form", [wheel, git_url])
@pytest.mark.every_case
def test_an_installed_skardi_runs_a_job(project, source, form):
    home = project.path / "venv"
    venv.create(home)
    python = home / "bin/python"
    # The libraries are borrowed, which spares the network. The link to this checkout is not.
    [packages] = home.glob("lib/*/site-packages")
    (packages / "libraries.pth").write_text(sysconfig.get_path("purelib"))
    flags = ("--no-index", "--no-deps", "--no-build-isolation", "--ignore-installed")
    run(python, "-m", "pip", "install", *flags, form(source), cwd=home)
    shutil.rmtree(source)
    assert run(python, "-c", "import skardi; print(skardi.__file__)", cwd=home).startswith(
        str(home)
    )
    project.file("t.csv", "n\n1\n2\n")
    lake = project.lake()
    project.job("copy", "SELECT * FROM t")

    server = project.serve(command=[home / "bin/skardi-server"])
    printed = run(home / "bin/skardi", "job", "run", "copy", "--wait", "--server", server.url)

    assert "succeeded: 2 row(s)" in printed
    assert lance.dataset(lake).count_rows() == 2


@pytest.mark.every_case
def test_the_demo_ends_with_the_log_and_the_lake_agreeing(tmp_path):
    shutil.copytree(ROOT / "demo", tmp_path / "demo", ignore=shutil.ignore_patterns("data"))

    printed = run(sys.executable, tmp_path / "demo/tour.py")

    assert "| note/first " in printed
    assert "proof=receipt" in printed
    assert run(sys.executable, "-m", "skardi", "check", cwd=tmp_path / "demo").startswith("ok: ")
    assert "The log says 8 rows, and the lake holds 8: they agree\n" in printed
    assert "\napproved: " in printed
    history = (
        lance.dataset(tmp_path / "demo/data/wiki_history.lance").to_table()["slug"].to_pylist()
    )
    assert (history[-1], len(history)) == ("concept/tool-use", len(set(history)))
