"""The process that answers one question of a `Delegate`, with ADBC's SQLite."""

import pickle
import sys

from skardi.databases.sqlite.file import SqliteFile, prefer_columnar
from skardi.domain.errors import SkardiError


def main() -> None:
    prefer_columnar()
    spec, name = pickle.load(sys.stdin.buffer)
    answer: object
    try:
        file = SqliteFile(spec)
        answer = file.table_names() if name is None else file.table(name)
    except SkardiError as error:
        answer = error
    pickle.dump(answer, sys.stdout.buffer)


if __name__ == "__main__":
    main()
