"""Where an Iceberg table is, in a warehouse's folder or in a catalog, and how to open it."""

import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from pathlib import Path

from pyiceberg.catalog import Catalog, load_catalog
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.exceptions import NoSuchNamespaceError, NoSuchTableError
from pyiceberg.io import FileIO
from pyiceberg.table import StaticTable, Table
from pyiceberg.table.metadata import TableMetadata
from sqlalchemy import URL, inspect, make_url
from sqlalchemy.exc import ArgumentError, DBAPIError, OperationalError

from skardi.databases.iceberg.versions import current_metadata
from skardi.databases.lakes import ATTEMPT, failures
from skardi.domain.errors import SkardiError
from skardi.domain.specs import SourceSpec
from skardi.domain.urls import split_credentials, without_credentials
from skardi.system.disk import sync

OPTIONS = ("namespace", "table", "catalog_uri", "catalog_name")
_CONNECT_SECONDS = "10"


def local_path(location: str) -> Path | None:
    """Iceberg does not escape a path in a URL."""
    path = re.sub(r"^file:(//)?(?=/)", "", location)
    return Path(path) if path.startswith("/") else None


class TableAddress:
    def __init__(self, spec: SourceSpec) -> None:
        self.spec, self.uri = spec, spec.options.text("catalog_uri")
        namespace, name = spec.options.text("namespace"), spec.options.text("table")
        if not namespace or not name:
            raise spec.origin.error("an iceberg source needs `options.namespace` and `table`")
        self.identifier = (*namespace.split("."), name)
        if any(part in ("", ".", "..") or "/" in part for part in self.identifier):
            raise spec.origin.error(f"'{namespace}.{name}' cannot name an Iceberg table")
        self.folder = None if "://" in spec.location else Path(spec.location, *self.identifier)
        self.sql_url = self._sql_url()

    def __str__(self) -> str:
        where = f"in {without_credentials(self.uri)}" if self.uri else f"at {self.folder}"
        return f"Iceberg table '{'.'.join(self.identifier)}' {where}"

    def load(self) -> Table | None:
        """As it is now, or None where there is none."""
        with self.reading():
            if self.uri is None:
                assert self.folder is not None
                file = current_metadata(self.folder / "metadata")
                return None if file is None else _in_place(file, self.folder)
            if self.lacks_catalog():
                return None
            with self.catalog() as catalog:
                if isinstance(catalog, SqlCatalog) and not _has_tables(catalog):
                    return None
                try:
                    return catalog.load_table(self.identifier)
                except (NoSuchTableError, NoSuchNamespaceError):
                    return None

    def lacks_catalog(self) -> bool:
        """Connecting to a SQLite file would create it."""
        url = self.sql_url
        is_file = url is not None and url.get_backend_name() == "sqlite"
        return bool(url and is_file and not Path(url.database or "").exists())

    @contextmanager
    def catalog(self, *, creates: bool = False) -> Iterator[Catalog]:
        name = self.spec.options.text("catalog_name") or "default"
        if self.sql_url is None:
            catalog = load_catalog(name, uri=self.uri)
        else:
            uri = self.sql_url.render_as_string(hide_password=False)
            catalog = _SyncingCatalog(name, uri=uri, init_catalog_tables=str(creates))
        with closing(catalog):
            yield catalog

    def reading(self) -> AbstractContextManager[None]:
        def translate(error: BaseException) -> SkardiError:
            may_pass = isinstance(error, OperationalError | ConnectionError | TimeoutError)
            problem = f"the {self} cannot be read: {self.reason(error)}"
            return self.spec.outage(problem) if may_pass else self.spec.error(problem)

        return failures(translate)

    def reason(self, error: BaseException) -> str:
        uri = self.uri or ""
        text = str(error.orig if isinstance(error, DBAPIError) else error) or repr(error)
        text = text.replace(uri, without_credentials(uri))
        for name, secret in split_credentials(uri)[1].items():
            text = text if name == "user" else text.replace(secret, "***")
        return " ".join(text.split())

    def _sql_url(self) -> URL | None:
        if self.uri is None or self.uri.startswith(("http://", "https://")):
            return None
        uri = re.sub(r"^postgres(ql)?://", "postgresql+psycopg://", self.uri)
        if uri.startswith(("sqlite", "postgresql")):
            bare, login = (uri, {}) if uri.startswith("sqlite") else split_credentials(uri)
            try:
                url = make_url(bare)
            except (ArgumentError, ValueError):
                pass
            else:
                if uri.startswith("sqlite"):
                    return url
                query = {"connect_timeout": _CONNECT_SECONDS, **url.query, **login}
                return url.set(query=query)
        problem = "expected sqlite:///FILE, postgresql://HOST/DATABASE or a REST catalog's URL"
        raise self.spec.options.error("catalog_uri", problem)


class _SyncingCatalog(SqlCatalog):
    @staticmethod
    def _write_metadata(metadata: TableMetadata, io: FileIO, metadata_path: str) -> None:
        """pyiceberg syncs nothing, and half a file would pass for the newest with no catalog."""
        path, snapshot = local_path(metadata_path), metadata.current_snapshot()
        assert path and snapshot and snapshot.summary, "only a run's commit comes here"
        draft = draft_of(path.parent, str(snapshot.summary[ATTEMPT]))
        SqlCatalog._write_metadata(metadata, io, str(draft))
        sync(draft)
        draft.rename(path)
        sync(path.parent)


def draft_of(folder: Path, attempt: str) -> Path:
    """Where an attempt's metadata file is until it is whole."""
    return folder / f".{attempt}.draft"


def _in_place(metadata: Path, folder: Path) -> Table:
    """Iceberg names its files by their whole paths, so a copy would read the original's."""
    table = StaticTable.from_metadata(str(metadata))
    if (home := local_path(table.location())) and home.resolve() != folder.resolve():
        raise ValueError(f"it was written at {home}, and its metadata still names the files there")
    return table


def _has_tables(catalog: SqlCatalog) -> bool:
    return inspect(catalog.engine).has_table("iceberg_tables")
