"""A protection in a file is honoured or refused, and never passed over with a warning."""

import pytest
import yaml

from skardi.domain.errors import SkardiError

WRITE = "DELETE FROM db.t WHERE id = {id}"


@pytest.fixture
def site(project):
    project.database("db", "CREATE TABLE t (id INTEGER)")
    project.lake()
    return project


def refusal(project):
    with pytest.raises(SkardiError) as caught:
        project.load()
    assert caught.value.error_type == "config_error"
    return caught.value.message


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        ({"execution": {"approval": "required"}}, "approval"),
        ({"exection": {"timeout_ms": 5}}, "timeout_ms"),
        ({"approval": "required"}, "approval"),
        ({"requires-approval": True}, "requires-approval"),
        ({"expect": {"max_rows": 1}}, "expect"),
        ({"max_changed_rows": 1}, "max_changed_rows"),
        ({"isolation": "serializable"}, "isolation"),
        ({"parameters": {"id": {"maximum": 9}}}, "maximum"),
        ({"parameters": {"id": {"exclusiveMinimum": 0}}}, "exclusiveMinimum"),
        ({"parameters": {"id": {"pattern": "^1"}}}, "pattern"),
        ({"parameters": {"id": {"nullable": False}}}, "nullable"),
        ({"parameters": {"id": {"enums": [1]}}}, "enums"),
        ({"paramters": {"id": {"enum": [1]}}}, "enum"),
    ],
)
def test_a_pipeline_with_a_protection_that_it_lacks_does_not_load(site, keys, named):
    site.pipeline("remove", WRITE, **keys)

    assert f"`{named}` reads as a protection" in refusal(site)


def test_nor_does_a_job_or_a_crew(site):
    site.job("load", "SELECT {id} AS id", parameters={"id": {"minimum": 1}})
    site.crew("crew", {"name": "a", "job": "load"}, execution={"approval": "required"})

    assert all(f"`{key}` reads as" in refusal(site) for key in ("minimum", "approval"))


@pytest.mark.parametrize("place", ["top", "metadata"])
def test_a_protection_outside_the_spec_is_refused(site, place):
    site.job("load", "SELECT 1 AS id")
    document = yaml.safe_load((file := site.jobs / "load.yaml").read_text())
    (document if place == "top" else document[place])["execution"] = {"approval": "required"}
    file.write_text(yaml.safe_dump(document))

    assert "it belongs under `spec`" in refusal(site)


@pytest.mark.parametrize(
    ("kind", "keys", "advice"),
    [
        ("postgres", {"options": {"sslmode": "require"}}, "did you mean 'ssl_mode'"),
        ("postgres", {"options": {"allowed_schema": "a"}}, "did you mean 'allowed_schemas'"),
        ("postgres", {"options": {"alowed_schemas": "a"}}, "did you mean 'allowed_schemas'"),
        ("postgres", {"ssl_mode": "required"}, "`ssl_mode` reads as a protection"),
        ("postgres", {"option": {"allowed_schemas": "a"}}, "did you mean 'options'"),
        ("postgres", {"acces_mode": "read_only"}, "did you mean 'access_mode'"),
        ("mysql", {"options": {"exclude_tables": "a"}}, "its options are"),
    ],
)
def test_a_source_with_a_protection_that_it_lacks_does_not_load(site, kind, keys, advice):
    url = f"{kind}://127.0.0.1/shop"
    site.source("shop", kind, connection_string=url, hierarchy_level="catalog", **keys)

    assert advice in refusal(site)


def test_keys_that_protect_nothing_still_only_warn(site, caplog):
    parameters = {"id": {"required": True, "example": 1, "nullable": True}}
    site.pipeline("remove", WRITE, parameters=parameters, author="ada", **{"x-base": {"max": 1}})
    site.file("t.csv", "n\n1\n", owner="ada", options={"max_connections": 3, "allow_http": True})

    assert list(site.load().pipelines) == ["remove"]
    assert caplog.text.count("ignored") == 8


@pytest.mark.parametrize("kind", ["job", "pipeline"])
def test_a_file_in_a_subfolder_is_warned_of(site, caplog, kind):
    getattr(site, kind)("deep", "SELECT 1 AS id")
    folder = getattr(site, f"{kind}s")
    (folder / "a/b").mkdir(parents=True)
    (folder / "deep.yaml").rename(folder / "a/b/deep.yaml")
    (folder / "a/settings.yaml").write_text("colour: red")

    site.load()

    [warning] = caplog.messages
    assert "a/b/deep.yaml: not loaded" in warning


def test_a_scope_that_names_nothing_is_warned_of(site):
    site.pipeline("remove", WRITE)
    site.job("load", "SELECT 1 AS id")

    done = site.cli(
        "token", "create", "a", "--scope=write:remove,load,laod", "--jobs-db", site.ledger
    )

    assert (done.returncode, done.stderr.count("names no pipeline")) == (0, 1)
    warning = "'write:laod' names no pipeline, job or crew; did you mean 'load'?"
    assert warning in done.stderr
    assert warning in site.serve("--auth").log
