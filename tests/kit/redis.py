"""A Redis server of the tests' own, and sources in it."""

import shutil
import subprocess
import uuid
from contextlib import contextmanager, suppress
from functools import cache

import pytest
import redis

from tests.kit.servers import PASSWORD, DatabaseServer
from tests.kit.waiting import until


class Redis(DatabaseServer):
    def __init__(self, *flags):
        if not shutil.which("redis-server"):
            pytest.skip("needs Redis: apt-get install redis-server")
        super().__init__()
        self.flags = flags
        self.client = redis.Redis("127.0.0.1", self.port, password=PASSWORD, retry=None, protocol=2)

    def start(self):
        flags = ("--bind", "127.0.0.1", "--port", str(self.port), "--requirepass", PASSWORD)
        command = ["redis-server", *flags, "--save", "", "--logfile", "log", *self.flags]
        self.process = subprocess.Popen(command, cwd=self.home, **self.as_user)

        def answers():
            assert self.process.poll() is None, (self.home / "log").read_text()
            with suppress(redis.ConnectionError):
                return self.client.ping()

        until(answers)
        return self

    def stop(self):
        self.client.close()
        self.kill()

    def url(self, port=None, login=f":{PASSWORD}"):
        return f"redis://{login}@127.0.0.1:{port or self.port}/0"

    def source(self, project, name="t", url=None, **options):
        """Declares a writable source, and gives the prefix of its keys."""
        options = {"key_space": uuid.uuid4().hex, "table": name, "key_column": "id", **options}
        keys = {"connection_string": url or self.url(), "access_mode": "read_write"}
        project.source(name, "redis", **keys, options=options)
        return f"{options['key_space']}:{options['table']}:"


@contextmanager
def own_server(*flags):
    """A server for one test, which may leave it in any state."""
    made = Redis(*flags).start()
    try:
        yield made
    finally:
        made.stop()


@cache
def server():
    return Redis().start()


def load(project, name, table):
    client, space = server().client, uuid.uuid5(uuid.NAMESPACE_URL, str(project.path)).hex
    prefix = server().source(project, name, key_space=space, columns=table.column_names)
    with client.pipeline(transaction=False) as pipeline:
        for key in client.scan_iter(f"{prefix}*", 1000):
            pipeline.delete(key)
        for row in table.to_pylist():
            fields = {name: value for name, value in row.items() if value is not None}
            pipeline.hset(f"{prefix}{row['id']}", mapping=fields)
        pipeline.execute()
