"""Oracle's MySQL 8.4, which differs from MariaDB in its JSON, its logins and its settings."""

from functools import cache
from pathlib import Path

import pytest

from tests.kit import servers

CONDA_FORGE = Path("/opt/skardi-test-mysql")  # As in .ci/servers.


class Mysql8(servers.DatabaseServer):
    scheme = "mysql"
    connect = servers.Mariadb.connect

    def __init__(self, program, *flags):
        super().__init__()
        self.program = program
        self.common = [program, "--no-defaults", f"--datadir={self.home}/data", *flags]
        self.common += ["--innodb-redo-log-capacity=32M", "--innodb-flush-method=nosync"]
        self.call(*self.common, "--initialize-insecure")
        (self.home / "init.sql").write_text(
            f"CREATE USER IF NOT EXISTS skardi IDENTIFIED BY '{self.password}';\n"
            "GRANT ALL ON *.* TO skardi WITH GRANT OPTION;\n"
        )

    def command(self):
        return [
            *(*self.common, "--bind-address=127.0.0.1", f"--port={self.port}", "--mysqlx=off"),
            *(f"--ssl-cert={self.certificate}", f"--ssl-key={self.key}"),
            *(f"--socket={self.home}/socket", f"--tmpdir={self.home}"),
            *(f"--init-file={self.home}/init.sql", "--skip-name-resolve"),
            # Oracle's builds default to utf8mb4, and conda-forge's does not.
            *("--character-set-server=utf8mb4", "--collation-server=utf8mb4_0900_ai_ci"),
            # The binary log and GTIDs are on, as on most hosted servers.
            *("--gtid-mode=on", "--enforce-gtid-consistency", "--sync-binlog=0"),
            "--log-bin-trust-function-creators",
            *("--max-allowed-packet=128M", "--innodb-flush-log-at-trx-commit=2"),
            # The least helpful settings that a server may have.
            *("--default-time-zone=+05:00", "--sql-mode="),
        ]


@cache
def shared():
    if not (program := CONDA_FORGE / "bin/mysqld").exists():
        pytest.skip("needs MySQL 8.4: .ci/servers installs it")
    return Mysql8(program).start()
