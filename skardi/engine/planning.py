"""Planning one query with one request's values, edited as `rewriting.py` says."""

import pyarrow as pa
from datafusion import DataFrame

from skardi.domain.errors import SkardiError
from skardi.engine.parameters import Arguments
from skardi.engine.query import Query
from skardi.engine.rewriting import Rewrite
from skardi.engine.session import Planned, Session


class Planning:
    def __init__(self, session: Session, query: Query, arguments: Arguments) -> None:
        self._session, self._query, self._arguments = session, query, arguments
        self._row_tables: dict[str, str] = {}
        self._row_schemas: list[pa.Schema] = []

    def planned(self) -> Planned:
        """Plan the text as it was written, and then as it must be edited, if it must."""
        session, query = self._session, self._query
        sql, values = query.bound(self._arguments, self._row_table)
        frame = session.plan(sql, values)
        query.knows_its_tables = True
        schemas = [found.table.schema for found in session.tables.values()]
        types = schemas, self._row_schemas, [value.type for value in values.values()]
        rewrite = query.rewrite_for(types, self)
        if not rewrite.edits:
            return session.optimise(frame)
        # A column with no alias is named after its expression, as the user wrote it.
        return session.optimise(self._frame(rewrite), frame.schema().names, rewrite.types)

    def analyse(self, rewrite: Rewrite) -> str:
        return self._session.analyse(*self._edited(rewrite))

    def can_execute(self, rewrite: Rewrite) -> bool:
        try:
            self._session.check_executable(self._session.optimise(self._frame(rewrite)))
        except SkardiError as error:
            return any(check.problem == error.message for check in rewrite.checks)
        return True

    def result_types(self, rewrite: Rewrite) -> list[pa.DataType]:
        return list(self._session.optimise(self._frame(rewrite)).schema.types)

    def _frame(self, rewrite: Rewrite) -> DataFrame:
        return self._session.plan(*self._edited(rewrite))

    def _edited(self, rewrite: Rewrite) -> tuple[str, dict[str, pa.Scalar]]:
        self._session.allow(rewrite.checks)
        return self._query.bound(self._arguments, self._row_table, rewrite.edits)

    def _row_table(self, parameter: str) -> str:
        if parameter not in self._row_tables:
            rows = self._arguments.rows(parameter)
            self._row_tables[parameter] = self._session.register_rows(rows)
            self._row_schemas.append(rows.schema)
        return self._row_tables[parameter]
