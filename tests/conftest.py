import os

import pytest
from hypothesis import HealthCheck, settings

from skardi.databases.sqlite import drivers
from skardi.databases.sqlite import file as sqlite_file
from tests.kit import audit, s3, servers
from tests.kit.databases import DATABASES, SERVERS
from tests.kit.matrix import cases_of
from tests.kit.project import Project

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def own_home(tmp_path_factory):
    """No test reads or writes the real ~/.skardi, cache or temporary directory."""
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("SKARDI")]:
            patch.delenv(name)
        patch.setenv("HOME", str(tmp_path_factory.mktemp("home")))
        patch.setenv("TMPDIR", str(tmp_path_factory.mktemp("tmp")))
        patch.delenv("XDG_CACHE_HOME", raising=False)
        s3.confine(patch)
        yield


@pytest.fixture(autouse=True)
def own_databases():
    with servers.dropping_new_databases():
        yield


@pytest.fixture
def rounds(pytestconfig):
    """How many of so many seeded cases to try."""
    return lambda most: most if pytestconfig.getoption("--every-case") else most // 4


@pytest.fixture
def project(tmp_path):
    with Project(tmp_path) as made:
        yield made


@pytest.fixture(params=[drivers.StandardConnection, drivers.ColumnarConnection])
def either_driver(request, monkeypatch):
    monkeypatch.setattr(sqlite_file, "_preferred", request.param)


@pytest.fixture(params=["sqlite", "postgres"])
def either_ledger(request, project):
    if request.param == "postgres":
        project.ledger = audit.new_postgres_ledger()
    return project.ledger


@pytest.fixture(params=cases_of(DATABASES))
def database(request, project):
    """The writable catalog `db`, in each kind of database."""
    return DATABASES[request.param](project)


@pytest.fixture(params=cases_of(SERVERS))
def remote(request, project):
    """The same, in each database that is a server."""
    return SERVERS[request.param](project)


def pytest_sessionfinish():
    servers.remove_all()


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="fail a test that would be skipped")
    parser.addoption("--every-case", action="store_true", help="run the slow tests and cases too")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--every-case"):
        return
    usual = [item for item in items if not item.get_closest_marker("every_case")]
    firsts = {}
    items[:] = [
        item
        for item in usual
        if not item.get_closest_marker("one_case") or firsts.setdefault(item.function, item) is item
    ]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and item.config.getoption("--no-skips"):
        report.outcome, report.longrepr = "failed", report.longrepr[2]
    return report
