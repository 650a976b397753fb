"""What the tests of MariaDB and MySQL 8 share: both kinds, and changing a server's settings."""

from contextlib import contextmanager

import pytest

from tests.kit.databases import Mysql8Database, MysqlDatabase

BOTH = [
    pytest.param(MysqlDatabase, id="mariadb"),
    pytest.param(Mysql8Database, id="mysql8", marks=pytest.mark.every_case),
]


@contextmanager
def global_settings(server, **settings):
    """Change the server's settings within the block. Only sessions opened later have them."""
    with server.connect(None) as connection, connection.cursor() as cursor:
        cursor.execute(f"SELECT {', '.join(f'@@global.{name}' for name in settings)}")
        before = cursor.fetchone()
        change = f"SET {', '.join(f'GLOBAL {name} = %s' for name in settings)}"
        cursor.execute(change, tuple(settings.values()))
        try:
            yield
        finally:
            cursor.execute(change, before)


def declare_ordinary_login(db):
    """Declare the source with a login that has no rights beyond its own database."""
    db.run(f"CREATE USER {db.database} IDENTIFIED BY 'x'")
    db.run(f"GRANT ALL ON {db.database}.* TO {db.database}")
    url = f"mysql://{db.database}:x@127.0.0.1:{db.server.port}/{db.database}"
    keys = {"access_mode": "read_write", "hierarchy_level": "catalog"}
    db.project.source(db.name, "mysql", connection_string=url, **keys)
