"""MySQL and MariaDB, whose defaults would merge ids and move times."""

from collections.abc import Callable, Sequence
from datetime import UTC
from numbers import Real
from typing import Any

import pandas as pd

from conformal_monitor.data.backends.database import DatabaseEngine

# The protocol's codes for a column's type, which every driver passes on.
_TIMESTAMP, _BIT = 7, 16
# Temporary tables reserve the whole length for each row. The first is that of a UUID.
_ID_LENGTHS = (36, 128)
_TEMPORARY_BYTES = 2**27


class MySqlEngine(DatabaseEngine):
    integer_type = "SIGNED"
    text_type = "CHAR CHARACTER SET utf8mb4"

    def begin(self) -> None:
        for statement in (
            "SET time_zone = '+00:00'",
            # By default a join of 100,000 rows spills to disk, and takes five times as long.
            *(
                f"SET {limit} = CAST(GREATEST(@@{limit}, {_TEMPORARY_BYTES}) AS UNSIGNED)"
                for limit in ("tmp_table_size", "max_heap_table_size")
            ),
            "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY",
        ):
            self._connection.exec_driver_sql(statement)

    def as_text(self, expression: str, length: str = "") -> str:
        """Compared byte by byte: the usual collations ignore case, accents and trailing spaces."""
        is_mariadb = getattr(self._pool.dialect, "is_mariadb", False)
        exact = "utf8mb4_nopad_bin" if is_mariadb else "utf8mb4_0900_bin"
        return f"CAST({expression} AS CHAR{length} CHARACTER SET utf8mb4) COLLATE {exact}"

    def timestamp(self, micros: int, zoned: bool) -> str:
        return super().timestamp(micros, zoned=False)  # the session is in UTC

    def readable(self, column: str, type_code: object) -> str:
        return f"({column} + 0)" if type_code == _BIT else column

    def as_id(self, column: str, example: Any, holds_for_all: Callable[[str], bool]) -> str:
        if isinstance(example, bytes) and not (
            example.isascii() and example.decode().isprintable()
        ):
            column = f"LOWER(HEX({column}))"
        whole = super().as_id(column, example, holds_for_all)
        # Text without a bound cannot be indexed or hashed, and a join then compares every pair.
        for most in _ID_LENGTHS:
            if isinstance(example, Real) or holds_for_all(f"CHAR_LENGTH({column}) <= {most}"):
                return self.as_text(whole, f"({most})")
        return whole

    def frame(self, rows: Sequence[Any], names: list[str], codes: list[object]) -> pd.DataFrame:
        """A TIMESTAMP is an instant, but arrives without a zone, just as a DATETIME does."""
        if instants := {at for at, code in enumerate(codes) if code == _TIMESTAMP}:
            rows = [
                [_in_utc(value) if at in instants else value for at, value in enumerate(row)]
                for row in rows
            ]
        return super().frame(rows, names, codes)


def _in_utc(value: Any) -> Any:
    # The zero date, which stands for none, arrives as text.
    return None if value is None or isinstance(value, str) else value.replace(tzinfo=UTC)
