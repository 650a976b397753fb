"""The statistics in a Parquet footer, which are a writer's claims and may be wrong."""

from datafusion import SessionConfig


def without_statistics(config: SessionConfig) -> SessionConfig:
    """Make DataFusion read Parquet values instead of taking answers from a file's metadata.

    By default it answers min, max and count from the footer, replaces a column whose bounds are
    equal with that constant, believes a declared sort order, and skips row groups and pages. The
    bounds leave out NaN by design, and some writers get them wrong.
    """
    for setting in (
        "collect_statistics",
        "parquet.pruning",
        "parquet.enable_page_index",
        "parquet.bloom_filter_on_read",
    ):
        config = config.set(f"datafusion.execution.{setting}", "false")
    return config
