"""A text that a Postgres column cannot take is the caller's mistake, and is reported as one."""

from tests.kit.databases import PostgresDatabase

GOOD = {"id": "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11", "mood": "sad", "doc": "{}", "code": "ab"}


def test_a_malformed_text_is_a_400_that_names_its_parameter(project):
    db = PostgresDatabase(project)
    db.run("CREATE TYPE mood AS ENUM ('sad'); CREATE TABLE t (a uuid, b mood, c jsonb, d char(2))")
    project.pipeline("add", "INSERT INTO db.t VALUES ({id}, {mood}, {doc}, {code})")
    project.pipeline("many", "INSERT INTO db.t (a) VALUES {rows}")
    project.pipeline("set", "UPDATE db.t SET a = {id}")
    server = project.serve(jobs=False)
    assert server.post("/add/execute", GOOD).status == 200
    cases = [("add", name, {**GOOD, name: "nonsense"}) for name in GOOD]
    cases += [("many", "rows", {"rows": [[GOOD["id"]], ["x" * 500]]}), ("set", "id", {"id": ""})]

    for pipeline, name, given in cases:
        refusal = server.post(f"/{pipeline}/execute", given).error(
            400, "parameter_validation_error"
        )
        assert f"parameter '{name}'" in refusal["error"]

    assert db.run("SELECT a::text FROM t") == [(GOOD["id"],)]
