"""A word in a query is honoured, or is an error at load. It is never dropped."""

from datetime import date

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from skardi.domain.errors import SkardiError
from tests.kit.databases import DATABASES


@pytest.fixture
def docs(project):
    columns = {
        "id": [1, 2, 3],
        "n": [5, None, 5],
        "s": ["abcdef", "a.c", "xabc"],
        "day": [date(2026, 1, 1)] * 3,
        "tags": [["a"], ["a", "b"], []],
        "embedding": pa.array([[1, 0], [0, 1], [1, 1]], pa.list_(pa.float32(), 2)),
    }
    pq.write_table(pa.table(columns), project.source("t", "parquet", "t.parquet"))
    project.database("db", "CREATE TABLE w (id INTEGER PRIMARY KEY, n INTEGER, blob BLOB)")
    return project


def refusal_at_load(project, sql):
    project.pipeline("p", sql)
    with pytest.raises(SkardiError) as raised:
        loaded = project.load()
        loaded.pipelines["p"].check(loaded.bench)
    return raised.value.message


@pytest.mark.parametrize(
    ("sql", "words"),
    [
        ("SELECT id FROM t WHERE id = {id} FOR UPDATE", "FOR UPDATE is not supported"),
        ("select id from t for /* x */ share skip locked", "FOR SHARE is not"),
        ("WITH a AS (SELECT id FROM t LIMIT {n} FOR UPDATE OF t NOWAIT) FROM a", "FOR UPDATE is"),
        ("SELECT id FROM t FOR NO KEY UPDATE", "UPDATE or SHARE"),
        ("SELECT id FROM t WITH (ROWLOCK, UPDLOCK)", "locks no rows"),
        ("SELECT id FROM t FOR JSON AUTO", "FOR JSON is not"),
        ("SELECT id FROM t FORMAT CSV", "FORMAT is not"),
        ("SELECT id FROM t x TABLESAMPLE BERNOULLI ({p})", "TABLESAMPLE is not"),
        ("SELECT id FROM t SAMPLE 0.1", "SAMPLE is not"),
        ("SELECT id FROM t PREWHERE (id = 1)", "use WHERE"),
        ("SELECT id FROM t SETTINGS limit = 1", "SETTINGS is not"),
        ("SELECT id FROM t PARTITION (p0)", "PARTITION is not"),
        ("SELECT id FROM t LIMIT 1 BY 1", "QUALIFY"),
        ("SELECT id FROM t START WITH id = 1 CONNECT BY PRIOR id = n", "WITH RECURSIVE"),
        ("SELECT n, count(*) FROM t GROUP BY n WITH ROLLUP", "GROUP BY ROLLUP"),
        ("SELECT * FROM generate_series(5, 6) WITH ORDINALITY", "row_number"),
        ("SELECT * ILIKE 'i%' FROM t", "ILIKE is not"),
        ("SELECT coalesce(sum(n), 0) FILTER (WHERE id > 1) FROM t", "takes no FILTER"),
        ("SELECT round(n) OVER () FROM t", "takes no OVER"),
        ("SELECT abs(DISTINCT n) FROM t", "takes no DISTINCT"),
        ("SELECT id FROM t /*! WHERE id = 1 */", "comment"),
        ("SELECT id FROM t WHERE s SIMILAR TO {pattern}", "use LIKE"),
        ("SELECT id FROM t ORDER BY n FETCH FIRST 1 ROWS WITH TIES", "FETCH"),
        ("SELECT TOP 1 id FROM t", "TOP"),
        ("SELECT id FROM t ORDER BY s COLLATE nocase", "Collate"),
        ("SELECT id FROM t FOR SYSTEM_TIME AS OF '2026-01-01'", "SYSTEM_TIME"),
        ("UPDATE db.w SET n = 1 WHERE id = 1 FOR UPDATE", "FOR UPDATE is not"),
        ("DELETE FROM db.w WHERE id = 1 SETTINGS a = 1", "SETTINGS is not"),
        ("INSERT INTO db.w (id) SELECT id FROM t TABLESAMPLE (1)", "TABLESAMPLE is not"),
        ("INSERT OR REPLACE INTO db.w (id) VALUES (1)", "OR REPLACE"),
        ("DELETE FROM db.w WHERE id > 1 LIMIT 1", "LIMIT"),
    ],
)
def test_a_clause_that_would_be_dropped_is_an_error_at_load(docs, sql, words):
    assert words in refusal_at_load(docs, sql)


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT format f FROM (SELECT 1 AS format) AS settings WHERE format = 1 ORDER BY format DESC",
        "WITH sample(share) AS (VALUES (1)) SELECT length(substring('a' FROM 1 FOR share)) FROM sample",
        "WITH totals AS (SELECT 1 AS prewhere) SELECT prewhere FROM totals AS partition(prewhere)",
        "SELECT count(*) OVER (PARTITION BY (id)) FROM t WITH (NOLOCK) WHERE id = 1",
        "SELECT 1 FROM (SELECT 'FOR UPDATE' AS \"FOR UPDATE\") -- FOR UPDATE /*! x */",
        "SELECT 1 FROM t WHERE n <=> 5 AND id = 1 AND embedding <=> [1, 0]",
        "SELECT id FROM t ORDER BY s <=> 'abcdef' DESC, n <=> NULL LIMIT 1",
        "SELECT CAST(n <=> 5 AS INT) FROM t WHERE id = 1 AND tags @> ['a'] AND s <> '<->'",
    ],
)
def test_a_name_that_looks_like_such_a_clause_still_works(docs, sql):
    assert docs.call(sql) == [(1,)]


@pytest.mark.parametrize(
    ("expression", "values"),
    [
        ("CAST(s AS VARCHAR(3))", ["abc", "a.c", "xab"]),
        ("t.s::CHAR(2)::TEXT", ["ab", "a.", "xa"]),
        ("CAST(id / 10.0 AS FLOAT(53))", [0.1, 0.2, 0.3]),
        ("s SIMILAR TO 'a%'", [True, True, False]),
        ("s SIMILAR TO 'a.c'", [False, True, False]),
        ("s NOT SIMILAR TO '_(ab|b)[c%_]'", [True, True, False]),
    ],
)
def test_a_size_and_a_pattern_mean_what_the_standard_says(docs, expression, values):
    assert docs.rows(f"SELECT {expression} FROM t ORDER BY id") == [(each,) for each in values]


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT n FROM t EXCEPT ALL SELECT 5 ORDER BY n LIMIT 5",
        "SELECT n, day FROM t INTERSECT ALL (SELECT n, day FROM t WHERE id < 3)",
        "SELECT n FROM t UNION ALL SELECT n FROM t EXCEPT ALL SELECT 5 EXCEPT ALL VALUES (NULL), (5)",
        "SELECT n FROM t UNION ALL SELECT n FROM t INTERSECT ALL SELECT 5 UNION ALL SELECT 7",
        "SELECT n FROM t EXCEPT ALL SELECT n FROM t INTERSECT ALL SELECT 5",
        "WITH a AS (SELECT n FROM t), b(n) AS (VALUES (5)) SELECT * FROM a EXCEPT ALL SELECT * FROM b",
        'SELECT sum("N, m") FROM ((SELECT n + 1 AS "N, m" FROM t) EXCEPT ALL SELECT 2 * 3) AS rest',
    ],
)
def test_except_all_and_intersect_all_count_duplicates_as_duckdb_does(docs, sql):
    with duckdb.connect() as other:
        other.register("t", pq.read_table(docs.path / "t.parquet"))
        expected = other.sql(sql).fetchall()

    assert sorted(map(repr, docs.rows(sql))) == sorted(map(repr, expected))


@pytest.mark.parametrize(
    ("sql", "function"),
    [
        ("SELECT id FROM t ORDER BY embedding <=> {v} LIMIT 2", "cosine_distance"),
        ("SELECT id FROM t ORDER BY ({v} <=> embedding) DESC", "cosine_distance"),
        ("SELECT id, embedding <=> {v} AS distance FROM t ORDER BY distance", "cosine_distance"),
        ("SELECT embedding <=> [1, 0] FROM t", "cosine_distance"),
        ("SELECT 1 - (embedding <=> {v}) AS similarity FROM t", "cosine_distance"),
        ("SELECT id FROM t WHERE embedding <=> {v} < 0.5", "cosine_distance"),
        ("SELECT id FROM t ORDER BY embedding <=> {v}::vector", "cosine_distance"),
        ("SELECT id FROM t ORDER BY s <=> '[1, 0]'", "cosine_distance"),
        ("SELECT id, blob <=> {v} FROM db.w ORDER BY 2", "cosine_distance"),
        ("SELECT id FROM t ORDER BY embedding <-> {v}", "array_distance"),
        ("SELECT id FROM t ORDER BY embedding<#>{v}", "-inner_product"),
    ],
)
def test_a_distance_operator_is_an_error_that_names_a_function_that_ranks(docs, sql, function):
    assert f"use {function}(a, b)" in refusal_at_load(docs, sql)

    docs.pipeline("p", "SELECT 1")
    ranked = docs.call(f"SELECT id FROM t ORDER BY {function}(embedding, {{v}})", v=[0.9, 1])
    assert ranked == [(3,), (2,), (1,)]


@pytest.mark.parametrize(
    ("sql", "words"),
    [
        ("""SELECT id FROM t WHERE id = ANY({ids}) AND s @> '{"a":1}'""", "take arrays"),
        ("SELECT id FROM t WHERE {part} <@ s", "take arrays"),
        ("SELECT s:a FROM t", "not supported"),
        ("SELECT date_trunc('eon', day) FROM t WHERE s = 'rare'", "eon"),
        ("SELECT id FROM t WHERE id = {id} AND date_part('eon', day) = 1", "eon"),
        ("SELECT sum(DISTINCT id / 2.0) OVER (ORDER BY id ROWS 1 PRECEDING) FROM t", "sliding"),
    ],
)
def test_a_query_that_plans_but_can_never_run_is_an_error_at_load(docs, sql, words):
    assert words in refusal_at_load(docs, sql)


def test_a_query_that_fails_only_for_made_up_values_loads(docs):
    sql = "SELECT date_trunc({part}, day) = day, 10 / (n - 1), CAST(substr(s, 9) || '7' AS INT) FROM t"

    assert docs.call(f"{sql} WHERE id = 1", part="year") == [(True, 2, 7)]


def test_check_finds_containment_on_jsonb_in_a_pipeline_and_in_a_job(project):
    database = DATABASES["postgres"](project)
    database.run("CREATE TABLE docs (id INT PRIMARY KEY, meta JSONB)")
    project.lake()
    sql = """SELECT id FROM db.docs WHERE meta @> '{"a":1}'"""
    project.pipeline("find", sql)
    project.job("copy", sql)

    done = project.cli("check", "--ctx", "ctx.yaml", "--pipeline", "pipelines", "--jobs", "jobs")

    assert done.returncode
    assert (done.stdout + done.stderr).count("take arrays") == 2
    # The error's advice works.
    database.run("""INSERT INTO docs VALUES (1, '{"a":1}'), (2, '{}')""")
    database.run(f"CREATE VIEW with_a AS {sql.replace('db.', '')}")
    (project.pipelines / "find.yaml").unlink()
    assert project.rows("SELECT id FROM db.with_a") == [(1,)]


def test_check_finds_a_job_that_plans_but_can_never_run(docs):
    docs.lake()
    docs.job("copy", "SELECT date_trunc('eon', day) AS eon FROM t")

    done = docs.cli("check", "--ctx", "ctx.yaml", "--jobs", "jobs")

    assert done.returncode
    assert "granularity: 'eon'" in done.stdout + done.stderr
