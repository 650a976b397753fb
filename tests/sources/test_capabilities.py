"""The manual's table of what each source can do, held against the code."""

import re
import subprocess
import sys
import tomllib
from contextlib import closing

import pyarrow as pa
import pytest

from skardi.columns import scans
from skardi.domain.specs import WriteMode
from skardi.sinks.protocol import Editable, Undoable
from skardi.sinks.registry import FOR_PIPELINES_ONLY, SINKS, sink_class
from skardi.sources.protocol import StreamedTable
from skardi.sources.registry import SOURCES
from skardi.system.scope import ScanScope
from skardi.system.stop import Stop
from tests.engine.test_pushdown import explained
from tests.kit import audit, stores
from tests.kit.matrix import cases_of

COLUMNS = ("read", "pushdown", "pipeline writes", "job destination", "modes", "undo", "extra")
_SECTION = (audit.DOCS / "sources.md").read_text().partition("## The context file")[0]
TABLE = {
    kind: dict(zip(COLUMNS, (cell.strip(" `") for cell in cells), strict=False))
    for _, kinds, *cells in (
        line.split("|") for line in re.findall(r"(?m)^\| `(?!type).*", _SECTION)
    )
    for kind in re.findall(r"`(\w+)`", kinds)
}
LIBRARIES = {"mongo": "pymongo", "redis": "redis", "iceberg": "pyiceberg", "delta": "deltalake"}


def offers(sink, protocol):
    return sink is not None and all(
        hasattr(sink, name) for name in vars(protocol) if name[0] != "_"
    )


def test_the_table_has_each_type_with_what_its_sink_can_do():
    assert set(TABLE) == set(SOURCES)
    for kind, row in TABLE.items():
        sink = sink_class(kind) if kind in SINKS else None
        takes_jobs = sink is not None and kind not in FOR_PIPELINES_ONLY
        claimed = [bool(row[key]) for key in ("read", "pipeline writes", "job destination", "undo")]
        assert claimed == [True, offers(sink, Editable), takes_jobs, offers(sink, Undoable)], kind
        assert row["modes"] == ", ".join(sorted(getattr(sink, "MODES", WriteMode)) * takes_jobs), (
            kind
        )


@pytest.mark.parametrize("kind", cases_of(TABLE))
def test_pushdown_is_claimed_where_a_test_of_the_key_reaches_the_source(project, kind):
    key = "7" if kind in stores.TEXT_ONLY else 7
    if kind in stores.STORES:
        stores.load(kind, project, "t", pa.table({"id": [key], "s": ["a"]}))
    else:
        project.file(f"t.{kind}", "id,s\n7,a\n" if kind == "csv" else '{"id": 7, "s": "a"}\n')

    table, absent = project.bench.engine.catalog.find(("t",)).table, key * 2

    if isinstance(table, StreamedTable):
        with closing(ScanScope(Stop())) as scope:
            scan = scans.Scan(("id",), scans.Test("id", scans.Op.EQ, (absent,)))
            goes_down = sum(map(len, table.scan(scan, scope))) == 0
    else:
        goes_down = "_filters=" in explained(project, f"SELECT s FROM t WHERE id = {absent}").plan
    assert goes_down == bool(TABLE[kind]["pushdown"])


def test_an_extra_is_imported_only_when_it_is_used_and_says_how_to_install_it(project):
    extras = tomllib.loads((audit.DOCS.parent / "pyproject.toml").read_text())["project"][
        "optional-dependencies"
    ]
    assert {row["extra"] for row in TABLE.values()} - {""} == set(LIBRARIES) <= set(extras)
    script = f"import sys; sys.modules.update(dict.fromkeys({[*LIBRARIES.values(), 'bson']})); from skardi.cli.main import main; main()"

    def check():
        return subprocess.run(
            [sys.executable, "-c", script, "check"],
            cwd=project.path,
            capture_output=True,
            text=True,
        )

    project.lake()
    project.job("fill", "SELECT 1 AS n")
    assert check().stdout.startswith("ok")
    for kind in LIBRARIES:
        project.source(kind, kind, "nowhere")
    said = check().stderr
    assert [kind for kind in LIBRARIES if f"pip install '.[{kind}]'" not in said] == []
