"""A watermark stays true of its destination, or the run is refused with advice that works."""

import json
import re
import shlex
import shutil
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal

import lance
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake

from skardi.runtime import watermarks
from skardi.runtime.loaded_rows import DigestLog
from tests.kit import audit
from tests.kit.databases import DATABASES
from tests.kit.destinations import KINDS, allow_every_mode
from tests.kit.matrix import cases_of, matrix
from tests.kit.project import sqlite

QUERY = "SELECT batch, n FROM src.t WHERE n >= ${watermark}"
BY_N = {"cursor": "n", "initial": 0}
SINKS = ("lance", "delta", "iceberg", "sqlite", "sqlite_bare", "postgres", "mysql", "s3_lance")


def copy_ledger(project, copy):
    sqlite(project.ledger, f"VACUUM INTO '{copy}'")


class Site:
    def __init__(self, project, kind="lance", query=QUERY, **keys):
        self.project = project
        self.source = project.database("src", "CREATE TABLE t (batch TEXT, n INTEGER)")
        self.destination = KINDS[kind](project, "out")
        allow_every_mode(project, "out")
        self.declare(query, **keys)

    def declare(self, query=QUERY, name="load", incremental=BY_N, **keys):
        self.project.job(name, query, self.destination.table, incremental=incremental, **keys)

    def add(self, *numbers, batch="a"):
        rows = ", ".join(f"('{batch}', {'NULL' if n is None else n})" for n in numbers)
        sqlite(self.source, f"INSERT INTO t VALUES {rows}")

    def load(self, job="load", **given):
        run = self.project.run_here(job, **given)
        assert run.status == "succeeded", run.error
        return run.committed.rows_written

    def refusal(self, job="load", **given):
        run = self.project.run_here(job, **given)
        assert run.failed and run.failed.error_type == "watermark_error", run.summary
        return run.error

    def rows(self, batch="a"):
        return self.destination.rows(batch)

    def tell(self, action, *arguments, job="load", given=None, **options):
        loaded = self.project.load()
        action(loaded.bench, loaded.jobs[job], given or {}, *arguments, "ada", **options)

    def back_up_ledger(self):
        """Returns a function that goes back to the copy."""
        copy = self.project.ledger.with_name("backup.db")
        copy_ledger(self.project, copy)
        return lambda: setattr(self.project, "ledger", copy)


@pytest.mark.parametrize(
    ("tail", "values"),
    [
        ("ORDER BY n LIMIT {x}", (3, 10)),
        ("ORDER BY n LIMIT {x} + 1", (2, 10)),
        ("AND n < {x}", (3, 10)),
        ("AND {x} >= n", (2, 10)),
        ("AND ({x} IS NULL OR n <= CAST({x} AS INT))", (2, None)),
    ],
)
def test_runs_that_only_go_further_share_a_watermark(project, tail, values):
    site = Site(project, query=f"{QUERY} {tail}")
    site.add(1, 2, 2, 3, 4, 5)

    assert [site.load(x=value) for value in values] == [3, 3]
    assert site.rows() == [1, 2, 2, 3, 4, 5]


def test_raising_a_limit_as_its_error_advises_loads_each_row_once(project):
    site = Site(project, query=f"{QUERY} ORDER BY n LIMIT {{limit}}")
    site.add(1, 2, 2, 2, 2, 3)
    site.load(limit=3), site.load(limit=3)
    assert "raise it" in site.refusal(limit=3)

    site.load(limit=10)

    assert site.rows() == [1, 2, 2, 2, 2, 3]


@pytest.mark.parametrize(
    "query",
    [
        f"{QUERY} AND batch IN (SELECT DISTINCT batch FROM src.t ORDER BY batch LIMIT {{x}})",
        f"{QUERY} AND batch IN (SELECT batch FROM src.t WHERE n <= {{x}})",
        f"{QUERY} AND (n <= {{x}} OR batch = 'a')",
        f"{QUERY} AND NOT (n <= {{x}})",
        f"{QUERY} AND n <= {{x}} AND ({{x}} IS NULL OR batch = 'a')",
        "SELECT a.* FROM src.t a JOIN src.t b USING (batch) WHERE a.n >= ${watermark} AND b.n <= {x}",
    ],
)
def test_a_parameter_that_chooses_rows_still_has_a_watermark_for_each_value(project, query):
    Site(project, query=query)

    assert project.load().jobs["load"].range_parameters == []


@pytest.mark.parametrize(("sink", "mode"), matrix(SINKS[:-1], ["append", "upsert"]))
def test_a_destination_that_was_emptied_is_refused_and_then_loaded_again(project, sink, mode):
    site = Site(project, sink, mode=mode, merge_keys=["n"] if mode == "upsert" else [])
    site.add(1, 2, 3)
    site.load()
    site.destination.reset()
    site.add(4)

    assert "`skardi job watermark load --reset --catch-up`" in site.refusal()
    assert site.rows() == []

    site.tell(watermarks.reset, None, catches_up=True)
    assert [site.load(), site.load(), site.rows()] == [4, int(mode == "upsert"), [1, 2, 3, 4]]


def roll_back(site, kind):
    """Take back the destination's latest commit, as its owner would."""
    destination = site.destination
    if kind == "lance":
        dataset = lance.dataset(destination.path)
        dataset.checkout_version(dataset.version - 1).restore()
    elif kind == "delta":
        (table := DeltaTable(destination.path)).restore(table.version() - 1)
    else:
        with destination.opened() as table:
            table.manage_snapshots().rollback_to_snapshot(
                table.snapshots()[-2].snapshot_id
            ).commit()


@pytest.mark.parametrize(("sink", "second"), matrix(SINKS[:3], [[3, 4], [2]]))
def test_a_lake_that_was_rolled_back_is_refused_and_gets_only_what_it_lacks(project, sink, second):
    site = Site(project, sink)
    site.add(1, 2), site.load(), site.add(*second), site.load()
    roll_back(site, sink)
    site.add(9)

    assert "rolled back" in site.refusal()

    site.tell(watermarks.reset, None, catches_up=True)
    assert (site.load(), site.rows()) == (len(second) + 1, [1, 2, *second, 9])


def test_a_rollback_of_rows_with_no_cursor_is_refused(project):
    site = Site(project)
    site.add(1, None), site.load(), site.add(None), site.load()
    roll_back(site, "lance")

    assert "rolled back" in site.refusal()


@pytest.mark.parametrize(("in_place", "kept"), [(True, 1), (True, 7), (False, 3)])
def test_a_dataset_that_was_replaced_is_refused(project, in_place, kept):
    site = Site(project)
    site.add(1, 2, 3), site.load()
    if not in_place:
        site.destination.reset()
    other = pa.table({"batch": ["other"], "n": [kept]})
    lance.write_dataset(other, site.destination.path, mode="overwrite" if in_place else "create")

    assert "replaced" in site.refusal()


@pytest.mark.parametrize("sink", SINKS[:3])
def test_an_overwrite_that_keeps_the_row_at_the_watermark_is_refused(project, sink):
    site = Site(project, sink)
    site.add(1, 2, 3), site.load()
    last, lake = pa.table({"batch": ["a"], "n": [3]}), site.destination
    if sink == "lance":
        lance.write_dataset(last, lake.path, mode="overwrite")
    elif sink == "delta":
        write_deltalake(lake.path, last, mode="overwrite")
    else:
        with lake.opened() as table:
            table.overwrite(last)

    assert "replaced" in site.refusal()

    site.tell(watermarks.reset, None, catches_up=True)
    assert [site.load(), site.load(), site.rows()] == [2, 0, [1, 2, 3]]


def test_rows_that_a_full_copy_has_brought_are_not_appended_again(project):
    site = Site(project, "sqlite")
    site.declare("SELECT * FROM src.t", "copy", None, mode="overwrite")
    site.add(1), site.load(), site.add(2), site.load("copy")

    assert "already has rows" in site.refusal()


def test_a_dataset_that_is_deleted_during_a_run_is_not_created_from_the_increment(project):
    site = Site(project)
    site.add(1, 2), site.load(), site.add(3)
    server = project.serve()
    server.hold("staged")
    run_id = server.submit("load")
    server.reached("staged")
    shutil.rmtree(site.destination.path)
    server.release("staged")

    assert "no longer has the rows" in server.wait(run_id)["error"]
    assert site.rows() == []


def test_deleting_old_rows_and_compacting_do_not_stop_the_job(project):
    site = Site(project)
    for numbers in ([1, 2], [3, 3]):
        site.add(*numbers), site.load()
    dataset = lance.dataset(site.destination.path)
    dataset.delete("n < 3")
    dataset.optimize.compact_files()
    dataset.cleanup_old_versions(older_than=timedelta(0), delete_unverified=True)
    site.add(4)

    assert (site.load(), site.rows()) == (1, [3, 3, 4])


def test_a_table_that_is_drained_goes_on_by_a_person_or_by_the_jobs_word(project):
    site = Site(project, "sqlite")
    site.add(1), site.load(), site.destination.reset(), site.add(2)
    assert "`--to 1`" in site.refusal()

    site.tell(watermarks.reset, 1)
    assert site.load() == 1

    site.declare(incremental={**BY_N, "check_destination": False})
    site.destination.reset(), site.add(3)
    assert (site.load(), site.rows()) == (1, [3])


@pytest.mark.parametrize("sink", cases_of(SINKS))
def test_after_a_restore_of_the_ledger_nothing_is_loaded_twice(project, sink):
    site = Site(project, sink)
    site.add(1, 2), site.load()
    restore = site.back_up_ledger()
    site.add(2, 3, 4), site.load()
    restore()
    site.add(4, 5)

    said = site.refusal()
    assert "`skardi job watermark load --catch-up`" in said
    assert ("has the receipt of run" in said) == (sink not in ("sqlite_bare", "postgres"))

    site.tell(watermarks.catch_up)
    assert [site.load(), site.load(), site.rows()] == [2, 0, [1, 2, 2, 3, 4, 4, 5]]
    site.add(6)
    assert site.load() == 1
    audit.assert_ledger_is_sound(project.ledger)


def test_a_draft_that_a_restored_ledger_still_holds_is_not_written_again(project):
    site = Site(project)
    site.declare("SELECT 'a' AS batch, 1 AS n", incremental=None)
    server = project.serve()
    run_id = server.post("/jobs/load/run?draft=true").body["run_id"]
    restore = site.back_up_ledger()
    server.tell(run_id, "release"), server.wait(run_id), server.kill()
    restore()

    (server := project.serve()).tell(run_id, "release")

    assert ("has this run's rows already" in server.wait(run_id)["error"], site.rows()) == (
        True,
        [1],
    )


def test_a_catch_up_lasts_through_the_runs_that_a_limit_needs(project):
    site = Site(project, query=f"{QUERY} ORDER BY n LIMIT {{limit}}")
    site.add(1), site.load(limit=9)
    restore = site.back_up_ledger()
    site.add(2, 3, 4, 4, None), site.load(limit=9)
    restore()
    site.add(5)

    site.tell(watermarks.catch_up)

    assert [site.load(limit=limit) for limit in (2, 3, 9, 9)] == [0, 0, 1, 0]


def test_a_reset_loads_rows_again_unless_the_ledger_has_been_restored_since(project):
    site = Site(project)
    site.add(1), site.load()
    site.tell(watermarks.reset, None)
    restore = site.back_up_ledger()
    assert (site.load(), site.rows()) == (1, [1, 1])

    restore()

    assert "has the receipt of run" in site.refusal()


@pytest.mark.parametrize("change", ["name", "parameter", "ledger"])
def test_a_new_watermark_does_not_load_what_an_old_one_has(project, change):
    site, job = Site(project), "renamed" if change == "name" else "load"
    site.add(1, 2), site.load(), site.add(3)
    given = {"batch": "a"} if change == "parameter" else {}
    site.declare(QUERY + (" AND batch = {batch}" if given else ""), job)
    if change == "ledger":
        project.ledger = project.ledger.with_name("new.db")

    assert "--catch-up" in site.refusal(job, **given)

    site.tell(watermarks.catch_up, job=job, given=given)
    assert (site.load(job, **given), site.rows()) == (1, [1, 2, 3])


@pytest.mark.parametrize("sink", ["lance", "sqlite_bare"])
def test_watermarks_that_share_a_table_do_not_stop_each_other(project, sink):
    site = Site(project, sink, f"{QUERY} AND batch = {{batch}}")
    for batch, numbers in (("a", [1, 9]), ("b", [1, 2]), ("b", [9]), ("a", [9])):
        site.add(*numbers, batch=batch)
        assert site.load(batch=batch) == len(numbers)


@pytest.mark.parametrize("mode", ["append", "upsert"])
def test_one_watermarks_rows_do_not_hide_the_loss_of_anothers(project, mode):
    keys = {"mode": mode, "merge_keys": ["batch", "n"] if mode == "upsert" else []}
    site = Site(project, "sqlite_bare", f"{QUERY} AND batch = {{b}}", **keys)
    for batch in "ab":
        site.add(1, 2, batch=batch), site.load(b=batch)
    site.destination.reset()

    for batch in "ab":
        assert "no longer has" in site.refusal(b=batch)
        site.tell(watermarks.reset, None, given={"b": batch}, catches_up=True)
        assert (site.load(b=batch), site.rows(batch)) == (2, [1, 2])


@pytest.mark.parametrize("sink", ["lance", "sqlite_bare"])
def test_rows_that_do_not_show_their_parameter_may_be_equal(project, sink):
    site = Site(
        project, sink, "SELECT 'a' AS batch, n FROM src.t WHERE n >= ${watermark} AND batch = {b}"
    )
    for number in (1, 2):
        for batch in "xy":
            site.add(number, batch=batch), site.load(b=batch)

    assert site.rows() == [1, 1, 2, 2]


def test_a_rollback_of_several_runs_at_one_cursor_is_refused(project):
    site = Site(project, "sqlite")
    for batch in "abc":
        site.add(5, batch=batch), site.load()
    sqlite(site.destination.path, "DELETE FROM t WHERE batch > 'a'")

    assert "rolled back" in site.refusal()


@pytest.mark.parametrize("sink", SINKS[:3])
def test_an_upsert_goes_on_after_a_full_refresh_by_another_job(project, sink):
    site = Site(project, sink, mode="upsert", merge_keys=["n"])
    site.declare("SELECT * FROM src.t", "refresh", None, mode="overwrite")
    site.add(1), site.load(), site.add(2), site.load("refresh"), site.add(3), site.load()

    assert site.rows() == [1, 2, 3]


@pytest.mark.parametrize(
    ("declared", "text"),
    [
        ("jsonb", '{"b":1,"a":2.50}'),
        ("char(9)", "ab"),
        ("uuid", "A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11"),
    ],
)
def test_rows_are_recognised_though_the_database_respells_them(project, declared, text):
    site = Site(
        project,
        "postgres",
        f"SELECT batch, n, '{text}' AS more FROM src.t WHERE n >= ${{watermark}}",
    )
    site.destination.database.run(f"ALTER TABLE t ADD more {declared}")
    site.add(1), site.load()
    restore = site.back_up_ledger()
    site.add(2), site.load(), restore(), site.add(2, 3)

    assert "already has rows" in site.refusal()

    site.tell(watermarks.catch_up)
    assert (site.load(), site.rows()) == (2, [1, 2, 2, 3])


def test_rows_that_were_edited_since_a_lost_commit_are_not_loaded_again(project):
    site = Site(project, "sqlite")
    site.add(1), site.load()
    restore = site.back_up_ledger()
    site.add(2, 3), site.load(), restore(), site.add(4)
    sqlite(site.destination.path, "UPDATE t SET batch = 'done'")
    assert "has the receipt of run" in site.refusal()

    site.tell(watermarks.catch_up)
    assert "Its greatest 'n' is 3" in site.refusal()

    site.tell(watermarks.reset, 4)
    assert (site.load(), site.rows("done"), site.rows()) == (1, [1, 2, 3], [4])


def test_a_trigger_may_stamp_the_cursor(project):
    site = Site(project, "sqlite")
    stamp = "UPDATE t SET n = n + 100 WHERE rowid = new.rowid"
    sqlite(site.destination.path, f"CREATE TRIGGER stamp AFTER INSERT ON t BEGIN {stamp}; END")
    for number in (1, 2, 3):
        site.add(number), site.load()

    assert site.rows() == [101, 102, 103]


CURSORS = {
    "DATE": [date(2026, 3, day) for day in (1, 2, 3)],
    "TIMESTAMP": [datetime(2026, 3, 1, 9, 0, second, 500) for second in (1, 2, 3)],
    "TIMESTAMPTZ": [datetime(2026, 3, 1, 9, 0, second, tzinfo=UTC) for second in (1, 2, 3)],
    "DECIMAL(9, 2)": [Decimal("9.50"), Decimal("10.25"), Decimal("100.00")],
    "DOUBLE PRECISION": [0.1, 0.2, 0.30000000000000004],
    "VARCHAR(9)": ["B", "a", "b"],
}
IN_MYSQL = {"TIMESTAMP": "DATETIME(6)", "TIMESTAMPTZ": "TIMESTAMP(6) NULL"}


@pytest.mark.parametrize(("declared", "kind"), matrix(CURSORS, ["sqlite", "postgres", "mysql"]))
def test_each_type_of_cursor_is_found_again_in_a_database(project, caplog, kind, declared):
    cells, database = CURSORS[declared], DATABASES[kind](project)
    declared = IN_MYSQL.get(declared, declared) if kind == "mysql" else declared
    database.run(f"CREATE TABLE t (ID BIGINT, Seen {declared}, ok BOOLEAN)")
    file, initial = project.source("p", "parquet", "p.parquet"), str(cells[0])
    query = "SELECT * FROM p WHERE seen >= ${watermark}"
    project.job("load", query, database.table(), incremental={"cursor": "seen", "initial": initial})

    def run_with(count):
        pq.write_table(
            pa.table({"id": range(count), "seen": cells[:count], "ok": [True] * count}), file
        )
        return project.run_here("load")

    assert run_with(1).committed.rows_written == 1
    copy_ledger(project, backup := project.ledger.with_name("backup.db"))
    assert run_with(2).committed.rows_written == 1
    project.ledger = backup
    assert "already has rows" in run_with(3).error
    database.run("DELETE FROM t")
    assert "no longer has" in run_with(3).error
    assert "was not checked" not in caplog.text


@pytest.mark.parametrize(
    "rights",
    [
        "GRANT INSERT ON t TO {}",
        "GRANT INSERT, SELECT ON t TO {}; ALTER TABLE t ENABLE ROW LEVEL SECURITY; "
        "CREATE POLICY adds ON t FOR INSERT WITH CHECK (true)",
    ],
)
def test_a_login_that_cannot_see_its_rows_is_warned_and_cannot_catch_up(project, caplog, rights):
    site = Site(project, "postgres")
    database = site.destination.database
    login = f"u{database.database}"
    database.run(f"CREATE USER {login} PASSWORD 'secret'; {rights.format(login)}")
    url = f"postgresql://{login}:secret@127.0.0.1:{database.server.port}/{database.database}"
    keys = {"access_mode": "read_write", "hierarchy_level": "catalog"}
    project.source("out", "postgres", connection_string=url, **keys)

    assert [site.add(1), site.load(), site.add(2), site.load()] == [None, 1, None, 1]
    assert "was not checked" in caplog.text

    site.tell(watermarks.reset, None, catches_up=True)
    assert ("no catch-up is possible" in site.refusal(), site.rows()) == (True, [1, 2])


def test_the_commands_in_the_messages_work_as_typed(project):
    site = Site(project, query=f"{QUERY} AND batch = {{batch}} ORDER BY n LIMIT {{limit}}")
    given = {"batch": "0 7", "limit": 9}
    site.add(1, 2, batch="0 7"), site.load(**given)
    project.ledger = project.ledger.with_name("new.db")
    server = project.serve()

    for harm in (lambda: None, site.destination.reset):
        harm()
        command = re.search("`skardi (.*?)`", server.run("load", **given)["error"])[1]
        done = project.cli(*shlex.split(command), "--server", server.url, "--format", "json")
        [shown] = json.loads(done.stdout)
        assert (shown["parameters"], shown["catching_up"]) == ({"batch": "0 7"}, True)

        assert server.run("load", **given)["status"] == "succeeded"
        assert site.rows("0 7") == [1, 2]


@pytest.mark.parametrize("cursor", [None, 5])
def test_a_run_logs_only_the_rows_that_it_adds(project, cursor):
    site = Site(project)
    many = "WITH RECURSIVE s(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM s WHERE i < 2000)"
    sqlite(site.source, f"{many} INSERT INTO t SELECT i, {cursor or 'NULL'} FROM s")
    site.load()
    before = len(audit.events(project.ledger))

    for _ in range(8):
        site.add(cursor)
        run = project.run_here("load")
        assert run.committed.rows_written == 1

    assert max(len(json.dumps(event)) for event in audit.events(project.ledger)[before:]) < 2000
    log = DigestLog.read(project.bench.ledger, run.id, "ties" if cursor else "nulls")
    assert (log.digests.total(), len(log.segments), site.load()) == (2008, 2, 0)
