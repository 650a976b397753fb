"""SIGKILL during an upsert and an overwrite: the table is as it was, or as the run makes it."""

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.kit.destinations import FILL, KINDS, allow_every_mode, can_tell
from tests.kit.matrix import matrix
from tests.kit.project import Project
from tests.kit.rig import Rig
from tests.kit.waiting import until

ROWS = 10_000
OLD = list(range(ROWS // 2, 2 * ROWS))
SINKS = [name for name, kind in KINDS.items() if kind.has_proof]
MODES = {"upsert": {"merge_keys": ["n"]}, "overwrite": {}}
LEFT = {"upsert": [n for n in OLD if n > ROWS], "overwrite": []}
VICTIMS = {
    "staging": "worker",
    "prepared": "worker",
    "commit-started": "worker",
    "committed": "both",
}


class ModesRig(Rig):
    """Its jobs are named after a sink and a mode."""

    def __init__(self, project):
        self.project, self._missing, self.destinations = project, {}, {}
        for sink in SINKS:
            try:
                destination = KINDS[sink](project, sink)
            except pytest.skip.Exception as skipped:
                self._missing[sink] = skipped.msg
                continue
            allow_every_mode(project, destination.table)
            project.job(
                sink,
                f"SELECT 'old' AS batch, value AS n FROM range({OLD[0]}, {OLD[-1] + 1})",
                destination.table,
            )
            self.destinations[sink] = destination
            for mode, keys in MODES.items():
                project.job(f"{sink}_{mode}", FILL, destination.table, mode=mode, **keys)
                self.destinations[f"{sink}_{mode}"] = destination
        numbers = project.source("numbers", "parquet", "numbers.parquet")
        pq.write_table(pa.table({"n": range(1, ROWS + 1)}), numbers, row_group_size=1000)
        for mode, keys in MODES.items():
            query = "SELECT {batch} AS batch, (n - 1) % {rows} + 1 AS n FROM numbers"
            project.job(
                f"split_{mode}", query, "lance", execution={"partitions": 2}, mode=mode, **keys
            )
            self.destinations[f"split_{mode}"] = self.destinations["lance"]
        self.server = project.serve("--max-concurrent-runs", "1")

    def fill(self, sink):
        if sink in self._missing:
            pytest.skip(self._missing[sink])
        self.server.release_all()
        self.destinations[sink].reset()
        assert self.server.run(sink)["status"] == "succeeded"
        until(lambda: not self.destinations[sink].litter())


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    with Project(tmp_path_factory.mktemp("modes")) as project:
        yield ModesRig(project)


@pytest.mark.parametrize(("sink", "step", "mode"), matrix(SINKS, VICTIMS, MODES))
@pytest.mark.one_case
def test_a_kill_leaves_the_old_rows_or_the_new(rig, sink, step, mode):
    victim = VICTIMS[step]
    rig.fill(sink)
    run_id, worker = rig.held_at(step, f"{sink}_{mode}", ROWS)
    rig.kill(victim, worker)
    if victim != "worker":
        rig.server.start()

    run = rig.assert_invariants(run_id)

    landed = step == "committed"
    in_doubt = step == "commit-started" and not can_tell(KINDS[sink], landed)
    assert (run["status"], run["in_doubt"]) == ("succeeded" if landed else "failed", in_doubt)
    assert rig.destinations[sink].rows("old") == (LEFT[mode] if landed else OLD)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.one_case
def test_partitions_make_one_version(rig, mode):
    rig.fill("lance")

    run = rig.assert_invariants(rig.submit(f"split_{mode}", ROWS))

    assert (run["status"], run["partitions"]["tasks"], run["snapshot_id"]) == ("succeeded", 2, "2")
    assert rig.destinations["lance"].rows("old") == LEFT[mode]


def test_a_key_that_two_partitions_both_give_fails_the_upsert(rig):
    rig.fill("lance")

    run = rig.assert_invariants(rig.submit("split_upsert", ROWS - 1))

    assert (run["status"], run["partitions"]["tasks"]) == ("failed", 2)
    assert "column 'n': the query gives the merge key 1 more than once" in run["error"]
    assert rig.destinations["lance"].rows("old") == OLD
