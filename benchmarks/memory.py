"""Whether time follows the rows and memory the batch: 12 million rows against 1.2 million.

Each route and size has a new server with one worker. The sizes take turns, since a machine's speed
drifts. Last comes a sort that must spill.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import lance
import pyarrow.compute as pc
from harness import Peak, run_job, served
from lineitem import ROUTES, Places, places
from report import Sample, agree, compare, conclude, in_turns, judge

SORT_MEMORY_MB = 256


@contextmanager
def runs_of(data: Places, job: str, sink: str, *flags: str) -> Iterator[Callable[[], Sample]]:
    flags = ("--jobs", "jobs", "--max-concurrent-runs", "1", *flags)
    with served(data.directory, *flags) as (server, process):

        def run() -> Sample:
            data.empty(sink)
            with Peak(process) as peak:
                _, seconds = run_job(server, job)
            return Sample(seconds, peak.worker_mb)

        run_job(server, "warm-up")
        yield run
    agree(job, data.summary(sink), data.summary("parquet"))


def scale(small: Places, large: Places, source: str, sink: str) -> None:
    job = f"{source}-{sink}"
    with runs_of(small, job, sink) as a_tenth, runs_of(large, job, sink) as whole:
        few, many = in_turns(a_tenth, whole)
    compare(f"{source} to {sink}", many, "a tenth of it", few, "s", most=11)
    judge("  the ratio of memory is", many.megabytes / few.megabytes, most=1.25)
    judge("  the worker's megabytes are", many.megabytes, most=600)


def sort(data: Places) -> None:
    with runs_of(data, "sort", "lance", "--query-memory-mb", str(SORT_MEMORY_MB)) as run:
        found = run()
    rows = lance.dataset(data.directory / "lineitem.lance")
    keys, size = rows.to_table(["l_comment"])[0], sum(each.nbytes for each in rows.to_batches())
    agree("the order", pc.all(pc.less_equal(keys[:-1], keys[1:])).as_py(), True)
    print(
        f"a sort of {size / 2**20:,.0f} MB under a limit of {SORT_MEMORY_MB} MB: "
        f"{found.figure:.0f} s, worker {found.megabytes:.0f} MB"
    )


def main() -> None:
    with places(0.2) as small, places(2) as large:
        for source, sink in ROUTES:
            scale(small, large, source, sink)
        sort(large)
    conclude()


if __name__ == "__main__":
    main()
