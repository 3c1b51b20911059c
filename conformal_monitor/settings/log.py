"""Options that say where the rows are and how to read them."""

import codecs
from typing import Any, Literal, Self

from pydantic import field_validator, model_validator

from conformal_monitor.settings.section import Section, option


class LogSettings(Section):
    """The data"""

    data: str | list[str] | None = option(
        None,
        "A file, folder, glob, object-store address or database URL. ${VAR} is filled in.",
        example="predictions/",
        path=True,
    )
    table: str | None = option(None, "The table or view to read.", example="predictions")
    query: str | None = option(
        None, "A SELECT statement to read instead of a table.", example="SELECT * FROM predictions"
    )
    engine: Literal["auto", "spark"] = option(
        "auto", "What counts the rows: DuckDB or the database (auto), or Spark."
    )
    label: str | None = option(None, "The column of true classes (default: label).", example="y")
    probability: str | list[str] | dict[str, str] | None = option(
        None,
        "The column of the positive class's probability, or one for each class as CLASS=COLUMN "
        "(default: proba_<class>).",
        example="score",
    )
    positive: str | None = option(
        None,
        "The class that a single probability column belongs to (default: the second in order).",
        example="yes",
    )
    id: str | None = option(
        None,
        "The column that identifies a prediction: joins labels, and counts a repeat once.",
        example="id",
    )
    time: str | None = option(None, "The column of prediction times.", example="time")
    time_format: str | None = option(
        None,
        "How times are written, if the data leave it open: day-first, month-first or a pattern.",
        example="%d/%m/%Y %H:%M",
    )
    timezone: str = option("UTC", "The time zone of windows, and of times that name none.")
    labels: str | list[str] | None = option(
        None,
        "A second source with the id and label columns, given like data.",
        example="labels/",
        path=True,
    )
    labels_table: str | None = option(
        None,
        "The table or view of labels, in the database of labels or else of data.",
        example="outcomes",
    )
    label_time: str | None = option(
        None,
        "The column of times at which labels became known. Of an id's labels, the latest counts.",
        example="labelled_at",
    )
    label_chance: str | None = option(
        None,
        "The column of chances, above 0, with which rows were picked for labelling.",
        example="label_chance",
    )
    where: dict[str, str] = option(
        {}, "Use only the rows with these values, as COLUMN=VALUE.", example={"region": "EU"}
    )
    encoding: str | None = option(
        None, "The encoding of text files that are not Unicode.", example="cp1251"
    )
    sheet: str | None = option(
        None, "The workbook sheet to read, if several have the columns.", example="Sheet1"
    )

    @field_validator("positive", "where", "probability", mode="before")
    @classmethod
    def _labels_as_text(cls, value: Any) -> Any:
        if isinstance(value, dict):
            return {str(key): str(item) for key, item in value.items()}
        return value if value is None or isinstance(value, list | tuple) else str(value)

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        from zoneinfo import ZoneInfo

        try:
            ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            raise ValueError(
                f"{name!r} is not a time zone. Use a name such as UTC or America/New_York"
            ) from None
        return name

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            "".encode(name or "utf-8")
        except LookupError:
            raise ValueError(f"{name!r} is not an encoding. Use a name such as cp1252") from None
        return name and codecs.lookup(name).name

    @field_validator("time_format")
    @classmethod
    def _known_time_format(cls, text: str | None) -> str | None:
        if text not in (None, "day-first", "month-first") and "%" not in str(text):
            raise ValueError("Use day-first, month-first or a pattern such as %d/%m/%Y %H:%M")
        return text

    @model_validator(mode="after")
    def _one_statement(self) -> Self:
        if self.table and self.query:
            raise ValueError("Give either table or query, not both")
        return self
