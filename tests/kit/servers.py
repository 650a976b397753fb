"""PostgreSQL and MariaDB servers of the tests' own, on free loopback ports in temporary folders."""

import os
import shutil
import signal
import socket
import subprocess
import tempfile
import uuid
from contextlib import closing, contextmanager, suppress
from functools import cache
from pathlib import Path

import psutil
import psycopg
import pymysql
import pytest

from tests.kit.server import is_gone
from tests.kit.waiting import until

PASSWORD = "p@ss/w0rd"
CONDA_FORGE = Path("/opt/skardi-test-servers")  # As in .ci/servers.
started = []
_postgres_databases = []


@contextmanager
def closed_port():
    """It refuses connections, and nothing else can take it meanwhile."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


class DatabaseServer:
    password = PASSWORD

    def __init__(self, syncs=False):
        """A test kills processes, and not the machine, so it loses nothing that was not synced."""
        self.syncs = syncs
        # Not under pytest's folder, which the server's user may not enter.
        self.home = Path(tempfile.mkdtemp(prefix="skardi-test-", dir="/tmp"))
        self.as_user = {"user": "nobody", "group": 65534} if os.geteuid() == 0 else {}
        self.as_user["env"] = {**os.environ, "TMPDIR": str(self.home)}
        self.process = None
        started.append(self)
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        self.certificate, self.key = self.home / "server.crt", self.home / "server.key"
        if "user" in self.as_user:
            shutil.chown(self.home, "nobody")
        if shutil.which("openssl"):
            subject = ("-subj", "/CN=localhost", "-addext", "subjectAltName=DNS:localhost")
            files = ("-keyout", self.key, "-out", self.certificate)
            self.call("openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", *subject, *files)

    def call(self, *command):
        done = subprocess.run(
            list(map(str, command)), cwd=self.home, capture_output=True, **self.as_user
        )
        assert done.returncode == 0, done.stdout + done.stderr

    def start(self):
        with (self.home / "log").open("a") as log:
            self.process = subprocess.Popen(
                list(map(str, self.command())),
                cwd=self.home,
                stdout=log,
                stderr=log,
                **self.as_user,
            )

        def answers():
            assert self.process.poll() is None, (self.home / "log").read_text()
            with suppress(psycopg.OperationalError, pymysql.OperationalError):
                return self.run(None, "SELECT 1")

        until(answers)
        return self

    def kill(self):
        if self.process is not None and self.process.poll() is None:
            self.process.send_signal(signal.SIGSTOP)
            children = psutil.Process(self.process.pid).children()
            for each in (*children, self.process):
                with suppress(psutil.NoSuchProcess):
                    each.kill()
            self.process.wait()
            until(lambda: all(map(is_gone, children)))

    def remove(self):
        self.stop()
        shutil.rmtree(self.home)

    def stop(self):
        self.kill()

    def run(self, database, sql, rows=None):
        with closing(self.connect(database)) as connection, connection.cursor() as cursor:
            cursor.executemany(sql, rows) if rows else cursor.execute(sql)
            return list(cursor.fetchall()) if cursor.description else []

    def new_database(self):
        name = f"d{uuid.uuid4().hex[:12]}"
        self.run(None, f"CREATE DATABASE {name}")
        return name

    def url(self, database, port=None):
        return f"{self.scheme}://skardi:{PASSWORD}@127.0.0.1:{port or self.port}/{database}"


class Postgres(DatabaseServer):
    scheme = "postgresql"

    def __init__(self, binaries, syncs=False):
        super().__init__(syncs)
        self.binaries = binaries
        (self.home / "password").write_text(PASSWORD)
        login = ("-U", "skardi", "-A", "md5", "--pwfile", "password")
        self.call(
            binaries / "initdb", "-D", "data", "-E", "UTF8", "--no-locale", "--no-sync", *login
        )

    def command(self):
        settings = {
            "listen_addresses": "127.0.0.1",
            "timezone": "Asia/Tokyo",
            "datestyle": "SQL, DMY",
            # After a crash it would first sync every file of every database.
            "fsync": "on" if self.syncs else "off",
        }
        if self.key.exists():
            settings |= {"ssl": "on", "ssl_cert_file": self.certificate, "ssl_key_file": self.key}
        flags = (f"--{name}={value}" for name, value in settings.items())
        return [self.binaries / "postgres", "-D", "data", "-p", self.port, "-k", self.home, *flags]

    def new_database(self):
        name = super().new_database()
        _postgres_databases.append((self, name))
        return name

    def stop(self):
        if self.process is not None:
            self.process.send_signal(signal.SIGQUIT)  # A kill would leave its shared memory.
            self.process.wait()

    def connect(self, database):
        address = {
            "host": "127.0.0.1",
            "port": self.port,
            "dbname": database or "postgres",
            "sslmode": "disable",
        }
        return psycopg.connect(
            **address, user="skardi", password=PASSWORD, autocommit=True, options="-c datestyle=ISO"
        )


class PostgresCopy(Postgres):
    """A server that starts from a `pg_basebackup` of another, taken now."""

    def __init__(self, original, *flags):
        DatabaseServer.__init__(self)
        self.binaries = original.binaries
        self.as_user["env"]["PGPASSWORD"] = PASSWORD
        address = ("-h", "127.0.0.1", "-p", original.port, "-U", "skardi")
        copy = ("-D", "data", "--checkpoint=fast", "--no-sync", *flags)
        self.call(self.binaries / "pg_basebackup", *address, *copy)


class Pgbouncer(DatabaseServer):
    """A pooler in transaction mode. A test's own statements go straight to the server behind it."""

    scheme = "postgresql"

    def __init__(self, binary, behind, pool_size=20):
        super().__init__()
        self.binary, self.behind = binary, behind
        self.connect, self.new_database = behind.connect, behind.new_database
        settings = {
            "listen_addr": "127.0.0.1",
            "listen_port": self.port,
            "unix_socket_dir": "",
            "auth_type": "plain",
            "auth_file": "users",
            "pool_mode": "transaction",
            "default_pool_size": pool_size,
            "max_client_conn": 500,
            # Each transaction gets another session than the last, if there is one.
            "server_round_robin": 1,
            "server_login_retry": 0,
        }
        if self.key.exists():
            settings |= {
                "client_tls_sslmode": "allow",
                "client_tls_cert_file": self.certificate,
                "client_tls_key_file": self.key,
            }
        lines = [f"{name} = {value}" for name, value in settings.items()]
        databases = ["[databases]", f"* = host=127.0.0.1 port={behind.port}"]
        (self.home / "pgbouncer.ini").write_text("\n".join([*databases, "[pgbouncer]", *lines, ""]))
        (self.home / "users").write_text(f'"skardi" "{PASSWORD}"\n')

    def command(self):
        return [self.binary, "pgbouncer.ini"]

    def start(self):
        super().start()

        def answers():
            with suppress(psycopg.OperationalError), self.client("postgres"):
                return True

        until(answers)
        return self

    def client(self, database):
        """Connect through the pooler, as another program would."""
        address = {"host": "127.0.0.1", "port": self.port, "dbname": database, "sslmode": "disable"}
        return psycopg.connect(
            **address, user="skardi", password=PASSWORD, autocommit=True, prepare_threshold=None
        )


class Mariadb(DatabaseServer):
    scheme = "mysql"

    def __init__(self, server, installer, syncs):
        super().__init__(syncs)
        self.server = server
        self.common = ["--no-defaults", f"--datadir={self.home}/data", "--innodb-log-file-size=32M"]
        if not syncs:  # It still writes its log at each commit.
            self.common += ["--debug-no-sync", "--innodb-flush-log-at-trx-commit=2"]
        self.call(installer, *self.common, "--skip-test-db", "--skip-name-resolve")
        (self.home / "init.sql").write_text(
            f"CREATE USER IF NOT EXISTS skardi IDENTIFIED BY '{PASSWORD}';\n"
            "GRANT ALL ON *.* TO skardi WITH GRANT OPTION;\n"
        )

    def command(self):
        tls = (
            [f"--ssl-cert={self.certificate}", f"--ssl-key={self.key}"] if self.key.exists() else []
        )
        return [
            *(self.server, *self.common, *tls, "--bind-address=127.0.0.1", f"--port={self.port}"),
            *(
                f"--socket={self.home}/socket",
                f"--tmpdir={self.home}",
                f"--init-file={self.home}/init.sql",
            ),
            *("--skip-name-resolve", "--character-set-server=utf8mb4", "--max-allowed-packet=128M"),
            # The least helpful settings that a server may have.
            *("--default-time-zone=+05:00", "--sql-mode="),
        ]

    def connect(self, database):
        address = {"host": "127.0.0.1", "port": self.port, "database": database}
        return pymysql.connect(
            **address, user="skardi", password=PASSWORD, autocommit=True, ssl_disabled=True
        )


def program(name):
    return shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin:{CONDA_FORGE}/bin")


def _postgres_installs():
    found = [*sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb")), program("initdb")]
    found += CONDA_FORGE.glob("bin/initdb")
    return [Path(each).resolve().parent for each in found if each]


@cache
def postgres(syncs=False):
    if not (installs := _postgres_installs()):
        pytest.skip("needs PostgreSQL's server: apt-get install postgresql")
    return Postgres(installs[0], syncs).start()


@cache
def postgres_with_vectors():
    for binaries in filter(lambda each: (each / "pg_config").exists(), _postgres_installs()):
        shared = subprocess.check_output([binaries / "pg_config", "--sharedir"], text=True)
        if Path(shared.strip(), "extension/vector.control").exists():
            return Postgres(binaries).start()
    pytest.skip("needs PostgreSQL with pgvector: .ci/servers installs it")


@cache
def pgbouncer(pool_size=20):
    if not (binary := program("pgbouncer")):
        pytest.skip("needs PgBouncer: apt-get install pgbouncer")
    return Pgbouncer(binary, postgres(), pool_size).start()


@cache
def mariadb(syncs=False):
    programs = [program("mariadbd"), program("mariadb-install-db")]
    if not all(programs):
        pytest.skip("needs MariaDB's server: apt-get install mariadb-server")
    return Mariadb(*programs, syncs).start()


@contextmanager
def dropping_new_databases():
    """Each of Postgres's is 300 files and 8 MB."""
    kept = len(_postgres_databases)
    yield
    while len(_postgres_databases) > kept:
        server, name = _postgres_databases.pop()
        server.run(None, f"DROP DATABASE IF EXISTS {name} WITH (FORCE)")


def remove_all():
    while started:
        started.pop().remove()
    for each in (postgres, postgres_with_vectors, pgbouncer, mariadb):
        each.cache_clear()
