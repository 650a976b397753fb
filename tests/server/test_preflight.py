"""Each way in which a submit is refused. None leaves a run."""

import pytest

from tests.kit import audit


@pytest.fixture
def refused(shop, server):
    def submit(job, error_type, body=None, status=400):
        before = len(audit.events(shop.ledger))
        answer = server.post(f"/jobs/{job}/run", body).error(status, error_type)
        assert len(audit.events(shop.ledger)) == before
        return answer

    return submit


def test_an_unknown_job_gets_the_near_miss(refused):
    assert "did you mean 'copy'" in refused("cpy", "unknown_job")["error"]


def test_missing_parameters_are_listed(refused):
    answer = refused("copy", "missing_parameters")
    assert answer["details"]["missing_parameters"] == ["since", "limit"]


@pytest.mark.parametrize("value", [[1], [[1]], [], {"a": 1}, "ten", 1.5, True, -1, 10**30])
def test_a_value_that_cannot_be_the_parameter_is_named(refused, value):
    answer = refused("copy", "unsupported_parameter", {"since": "a", "limit": value})
    assert "'limit'" in answer["error"]


@pytest.mark.parametrize(
    ("table", "why"),
    [
        ("nowhere.main.t", "no source 'nowhere'"),
        ("frozen", "read-only"),
        ("sealed_lake", "read-only"),
        ("prices", "csv files cannot commit"),
        ("json_file", "json files cannot commit"),
        ("parquet_file", "parquet files cannot commit"),
        ("shop.main.cheap", "it is a view"),
        ("shop.main._skardi_receipts", "receipts"),
    ],
)
def test_a_destination_that_cannot_be_written_says_why(refused, table, why):
    assert why in refused(f"into-{table}", "destination_resolution_failed")["error"]


@pytest.mark.parametrize("kind", ["redis", "mongo", "seekdb"])
def test_a_store_without_transactions_is_refused_by_its_type(refused, kind):
    assert kind in refused(f"into-{kind}", "non_transactional_destination")["error"]


def test_a_query_that_does_not_plan_gets_the_near_miss(refused):
    assert "did you mean 'item'" in refused("bad-column", "sql_plan_failure")["error"]
    assert "did you mean 'shop.main.orders'" in refused("bad-table", "sql_plan_failure")["error"]


@pytest.mark.parametrize("table", ["shop.main.absent", "nowhere"])
def test_a_missing_table_is_the_owners_to_create(refused, table):
    assert refused(f"into-{table}", "destination_missing")["error"] == (
        f"destination table '{table}' does not exist; create it with your DB's DDL before "
        "running the job"
    )


def test_a_missing_lake_is_refused_when_it_may_not_be_created(refused):
    assert "create_if_missing" in refused("no-create", "destination_missing")["error"]


def test_a_schema_mismatch_gives_every_difference_in_words(refused):
    diff = refused("misfit", "schema_mismatch")["details"]["diff"]
    assert "no column 'total'" in diff
    assert "use CAST(id AS BIGINT)" in diff
    assert "requires column 'item'" in diff
    assert "kept" not in diff


def test_the_checks_come_in_the_documented_order(refused):
    refused("bad-everything", "missing_parameters")
    refused("bad-everything", "unsupported_parameter", {"n": "ten"})
    refused("bad-everything", "non_transactional_destination", {"n": 1})
    refused("bad-column", "sql_plan_failure")  # Its destination is missing too.


@pytest.mark.parametrize(
    "body", [b"{", b"[1]", b"null", b'{"limit": NaN}', b"\xff", b'{"limit": ' + b"9" * 5000 + b"}"]
)
def test_a_body_that_is_no_json_object_is_refused(refused, body):
    refused("copy", "invalid_request", body)


def test_text_that_is_not_unicode_is_refused(refused):
    refused("copy", "unsupported_parameter", b'{"since": "\\ud800", "limit": 1}')


def test_the_limits_on_a_body_are_named(refused):
    assert "max_json_depth" in refused("copy", "json_too_deep", b"[" * 100_000)["error"]
    huge = b" " * (16 * 1024 * 1024 + 1)
    assert "max_body_bytes" in refused("copy", "body_too_large", huge, 413)["error"]


def test_a_body_that_is_cut_short_in_a_string_full_of_quotes_is_refused_as_that(refused):
    body = b'{"since": "' + b'{\\"a\\": [' * 400_000

    assert "Unterminated string" in refused("copy", "invalid_request", body)["error"]


def test_a_dry_run_does_the_preflight_alone(shop, server):
    before = len(audit.events(shop.ledger))

    answer = server.post("/jobs/copy/run?dry_run=true", {"since": "a", "limit": "2"}).body

    assert answer["parameters"] == {"since": "a", "limit": 2}
    server.post("/jobs/misfit/run?dry_run=true").error(400, "schema_mismatch")
    assert len(audit.events(shop.ledger)) == before


def test_a_parameter_that_is_a_whole_column_has_its_type_in_the_destination(server):
    assert server.get("/jobs/note/parameters")["parameters"][0]["type"] == "string"
