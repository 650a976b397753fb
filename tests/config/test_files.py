import pytest

from skardi.config.context import resolve_path
from skardi.config.limits import limits
from skardi.domain.errors import SkardiError

JOB = """\
kind: job
metadata:
  name: archive
  version: 1.10
  created: 2026-01-01T00:00:00Z
spec:
  query: SELECT {n} AS n
  destination:
    table: lake
"""


def load(project, text, name="a.yaml"):
    project.lake()
    (project.jobs / name).write_bytes(text.encode() if isinstance(text, str) else text)
    return project.load().jobs


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_scalars_stay_as_typed_in_a_file_from_any_system(project, encoding):
    job = load(project, JOB.replace("\n", "\r\n").encode(encoding), "A.YML")["archive"].spec

    assert (job.query.version, job.destination.mode, job.timeout_ms) == ("1.10", "append", 0)


@pytest.mark.parametrize(
    ("addition", "problem"),
    [
        (
            "    create_if_mising: no",
            r":10: spec.destination.create_if_mising: .*'create_if_missing'",
        ),
        ("    table: other", r":10: spec.destination.table: duplicate key, first set on line 9"),
        ("    mode: apend", r":10: spec.destination.mode: .*did you mean 'append'"),
        ("    mode: overwrite", r":10: spec.destination.mode: .*`write_modes`"),
        ("  execution: {timeout: 5}", r":10: spec.execution.timeout: .*'timeout_ms'"),
        ("  execution: {timeout_ms: -5}", r":10: spec.execution.timeout_ms: expected a whole"),
        ("  parameters: {n: {type: integr}}", r":10: spec.parameters.n.type: .*'integer'"),
        ("\tx: 1", r":10: not valid YAML: a tab"),
        ("---\nkind: job", r": holds several documents"),
        ("x: &x [*x]", r".*contains itself"),
        ("#" * 2**20, r": larger than the limit max_yaml_bytes"),
        (
            "a0: &a0 [x]\n"
            + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n},' * 9}]\n" for n in range(20)),
            r": its aliases expand",
        ),
    ],
    ids=lambda value: value[:24],
)
def test_an_error_names_the_file_the_line_and_the_key(project, addition, problem):
    with pytest.raises(SkardiError, match=rf"a\.yaml{problem}"):
        load(project, f"{JOB}{addition}\n")


def test_other_unknown_keys_only_warn(project, caplog):
    project.file("t.csv", "n\n1\n", options={"delimeter": ";"})

    assert list(load(project, f"{JOB}  exection: {{}}\n")) == ["archive"]

    assert "did you mean 'execution'" in caplog.text
    assert "did you mean 'delimiter'" in caplog.text


@pytest.mark.parametrize(
    ("line", "problem"),
    [
        ("expects: {min_rows: 1}", "did you mean 'expect'"),
        ("approval: required", "execution.approval"),
        ("exection: {approval: required}", "execution.approval"),
    ],
)
def test_a_slip_that_would_drop_a_guard_is_an_error(project, caplog, line, problem):
    with pytest.raises(SkardiError, match=problem):
        load(project, f"{JOB}  {line}\n")

    assert "expects" not in caplog.text


def test_files_of_other_kinds_and_subdirectories_are_skipped(project):
    (project.jobs / "p.yaml").write_text("kind: pipeline\nmetadata: {name: p}")
    (project.jobs / "compose.yaml").write_text("services: {}")
    (project.jobs / "old").mkdir()
    (project.jobs / "old/a.yaml").write_text(JOB)

    assert list(load(project, JOB)) == ["archive"]


def test_all_problems_are_reported_at_once(project):
    project.job("writes", "DELETE FROM t")
    project.job("archive", "SELECT 1")
    project.source("db", "sqlite", "x.db")
    project.source("typo", "parqet", "x")

    with pytest.raises(SkardiError, match="4 problems") as refusal:
        load(project, JOB)

    for part in ("query is a SELECT", "is taken by", "options.table", "did you mean 'parquet'"):
        assert part in refusal.value.message


def test_a_path_reads_the_environment(project, monkeypatch):
    project.source("t", "lance", "${PLACE}/t.lance")
    with pytest.raises(SkardiError, match="PLACE is not set"):
        project.load()

    monkeypatch.setenv("PLACE", "east")

    assert project.bench.setup.context.sources["t"].location == str(project.path / "east/t.lance")


def test_the_ledger_cannot_be_a_source(project):
    project.source("log", "sqlite", project.ledger, hierarchy_level="catalog")

    with pytest.raises(SkardiError, match="is the ledger"):
        project.load()


def test_a_relative_path_is_looked_for_here_and_then_beside_the_context(tmp_path, monkeypatch):
    here, home = tmp_path / "here", tmp_path / "home"
    for file in (here / "both.csv", home / "both.csv", home / "data/only.csv"):
        file.parent.mkdir(exist_ok=True)
        file.touch()
    monkeypatch.chdir(here)

    assert resolve_path("both.csv", home) == str(here / "both.csv")
    assert resolve_path("data\\only.csv", home) == str(home / "data/only.csv")
    assert resolve_path("data/*.csv", home) == str(home / "data/*.csv")
    assert resolve_path("new.lance", home) == str(here / "new.lance")
    assert resolve_path("data/new.lance", home) == str(home / "data/new.lance")


def test_a_url_is_never_taken_for_a_folders_name(project):
    project.source("t", "lance", connection_string=(project.path / "a b.lance").as_uri())
    assert project.bench.setup.context.sources["t"].location == str(project.path / "a b.lance")

    project.source("t", "lance", connection_string="ftp://host/t.lance")
    with pytest.raises(SkardiError, match="not from ftp://"):
        project.load()


@pytest.mark.parametrize("number", ["1234567890123456.789", "1e999", "1e-999", "1e" + "9" * 30])
def test_a_number_that_a_float_would_change_must_be_quoted(project, number):
    with pytest.raises(SkardiError, match=r"parameters\.n\.default: .* put it in quotes"):
        load(project, f"{JOB}  parameters: {{n: {{default: {number}}}}}\n")


@pytest.mark.parametrize(("text", "value"), [("1.10", 1.1), ("1e3", 1000), ("-0.0", 0)])
def test_any_other_number_is_taken(project, text, value):
    job = load(project, f"{JOB}  parameters: {{n: {{default: {text}}}}}\n")["archive"]

    assert job.spec.query.parameters["n"].default == value


def test_a_limit_of_zero_is_refused_unless_it_means_something(monkeypatch):
    assert limits(max_queued_runs=0).max_queued_runs == 0
    monkeypatch.setenv("SKARDI_QUERY_MEMORY_MB", "0")
    with pytest.raises(SkardiError, match="SKARDI_QUERY_MEMORY_MB must be a whole number from 1"):
        limits()


def test_check_gives_a_contexts_warning_once(project):
    project.file("t.csv", "n\n1\n", colour="red")

    assert project.cli("check").stderr.count("colour") == 1


def test_a_limit_given_as_a_flag_is_held_to_the_same_rule(project):
    refused = project.cli("serve", "--port", "0", "--query-memory-mb", "0")

    assert refused.returncode == 1
    assert "query_memory_mb must be a whole number from 1" in refused.stderr
