"""A feature's values as the base model knows them, out of what a file or table holds.

Text is never tidied. Where a format writes two values alike, registration's record decides.
"""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from conformal_monitor.core.errors import InputError, warn
from conformal_monitor.core.inputs import Label
from conformal_monitor.data.parsing.labels import MISSING
from conformal_monitor.data.parsing.times import TimeReader
from conformal_monitor.data.parsing.values import NO_TEXT, BadCellError, as_text, is_text

Values: TypeAlias = "pd.Series[Any]"

# How R, databases and spreadsheets write a gap.
_GAP_WORDS = ("NA", "N/A", "NaN", "nan", "NULL", "null", "None", "\\N")
_NUMBER_KINDS = ("float32", "float64", "int32", "int64", "decimal")
_TRUTHS = {"true": True, "false": False, "1": True, "0": False, "1.0": True, "0.0": False}
_ISO_TIME = r"^\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d(:?\d\d)?)?)?$"
_MOST_DOTTED_NAMES = 1_000
_EXACT_IN_A_FLOAT = 2**53


class Registered(Protocol):
    """What registration saw of one of the base model's inputs."""

    @property
    def name(self) -> str | int: ...
    @property
    def kind(self) -> str: ...
    @property
    def categories(self) -> tuple[Label, ...]: ...
    @property
    def gaps(self) -> bool: ...
    @property
    def blank(self) -> bool: ...
    @property
    def spaced(self) -> bool: ...
    @property
    def words(self) -> tuple[str, ...]: ...
    @property
    def zone(self) -> str | None: ...


@dataclass(frozen=True)
class FeatureReader:
    """Reads one column.

    If ``untyped``, its text may stand for numbers or anything else. If ``blurred``, its format has
    only the empty cell, or a word, for both a gap and a text.
    """

    name: str
    registered: Registered | None = None
    untyped: bool = False
    blurred: bool = False
    time_format: str | None = None

    def read(self, values: Values) -> Values:
        known, text = self.registered, _text_in(values)
        try:
            if known is None or self._kind == "any":
                return self._guessed(values, text)
            if self._kind in ("datetime", "date"):
                return self._times(values, text, known.zone)
            if text is None:
                return values
            if self._kind == "text":
                return self._as_registered(values, text, known)
            if self._kind in _NUMBER_KINDS:
                return _series(_numbers(_filled(text), self._kind), values)
            return _series(
                _truths(_filled(text)) if self._kind == "bool" else _filled(text), values
            )
        except BadCellError as error:
            cell = str(values.iloc[error.index])[:60]
            raise InputError(f"In the feature {self.name!r}, {cell!r} {error}") from None

    def readings(self, values: Values) -> dict[str, Values]:
        """All that the column may mean, by a description of each, the likeliest first."""
        text = _text_in(values)
        if text is None or self._kind not in ("any", "text") or text.null_count == len(text):
            return {}
        found: dict[str, Values] = {}
        if self._kind == "any" and self.untyped and (typed := _typed(text)) is not None:
            found["as numbers"] = _series(typed, values)
            if pa.types.is_floating(typed.type) and len(pc.unique(text)) > _MOST_DOTTED_NAMES:
                return found
        spellings = {"as text": text}
        if self.blurred and (trimmed := _without_padding(text)) is not text:
            spellings["as text without its spaces"] = trimmed
        for name, spelled in list(spellings.items()) if self.blurred else ():
            if (fewer := _without(spelled, _GAP_WORDS)).null_count > spelled.null_count:
                spellings[f"{name}, with words such as NA for gaps"] = fewer
        for name, spelled in spellings.items():
            found[name] = _series(spelled, values)
            if spelled.null_count:
                objects = spelled.to_pylist()
                found[f"{name}, gaps being None"] = pd.Series(objects, values.index, dtype=object)
            if self.blurred and text.null_count:
                found[f"{name}, empty cells being text"] = _series(spelled.fill_null(""), values)
        if self._kind == "any" and "as numbers" not in found:
            with suppress(BadCellError, InputError, ValueError):
                found["as times"] = _parsed_times(self._times(values, text, None))
            with suppress(ValueError):
                if _all(pc.match_substring_regex(text, r"^-?(\d+ days? |P\d+D)")):
                    found["as durations"] = pd.to_timedelta(values)
        return found

    @property
    def _kind(self) -> str:
        known = self.registered
        if known is None or known.kind != "category":
            return known.kind if known else "any"
        if not known.categories:
            return "any"
        kinds = {str: "text", bool: "bool", int: "int64", float: "float64"}
        return kinds[type(known.categories[0])]

    def _guessed(self, values: Values, text: pa.Array | None) -> Values:
        if text is None:
            numeric = ("decimal", "floating", "integer", "mixed-integer-float", "empty")
            is_number = values.dtype == object and pd.api.types.infer_dtype(values) in numeric
            return values.astype(float) if is_number else values
        if not self.untyped:
            return values
        is_padded = pc.any(pc.match_substring_regex(text, r"^\s*0\d+\s*$")).as_py()
        if not is_padded and (typed := _typed(text)) is not None:
            return _series(typed, values)
        return values

    def _as_registered(self, values: Values, text: pa.Array, known: Registered) -> Values:
        self._mention_split_accents(text)
        if not self.blurred:
            return values
        if not known.spaced:
            text = _without_padding(text)
            if pc.any(is_spaced := pc.not_equal(text, pc.utf8_trim_whitespace(text))).as_py():
                example = text.filter(is_spaced)[0].as_py()[:60]
                warn(
                    f"The feature {self.name!r} has values with spaces around them, such as "
                    f"{example!r}, which it had not at registration. The base model gets them as "
                    "they are written. Remove the spaces if saving the file added them."
                )
        if known.blank and known.gaps and text.null_count:
            raise InputError(
                f"The feature {self.name!r} has empty cells. At registration it held both empty "
                "text and gaps, which this format cannot tell apart. Save the log as Parquet or "
                "JSON Lines, or log the probabilities."
            )
        if known.blank:
            text = text.fill_null("")
        if known.gaps:
            text = _without(text, [word for word in _GAP_WORDS if word not in known.words])
        return _series(text, values)

    def _mention_split_accents(self, text: pa.Array) -> None:
        marked = text.filter(pc.match_substring_regex(text, r"[\x{300}-\x{36f}]"))[:100]
        if split := [t for t in marked.to_pylist() if not unicodedata.is_normalized("NFC", t)]:
            warn(
                f"The feature {self.name!r} has accents written apart from their letters, as in "
                f"{split[0][:60]!r}. The base model gets them so. If it was fitted on composed "
                "letters, save the log in Unicode's form NFC."
            )

    def _times(self, values: Values, text: pa.Array | None, zone: str | None) -> Values:
        """ISO text stays text: the model itself knows what to do with its offsets."""
        if text is None and values.dtype.kind not in "iuf":
            return values
        written = pa.array(values, from_pandas=True) if text is None else _filled(text)
        if text is not None and _all(pc.match_substring_regex(written, _ISO_TIME)):
            return _series(written, values)
        is_zoned = zone not in (None, "naive")
        try:
            reader = TimeReader(ZoneInfo(str(zone) if is_zoned else "UTC"), self.time_format)
        except (ZoneInfoNotFoundError, ValueError):
            return values  # a fixed offset, for which the model asks for ISO text
        micros = reader.read(written)[reader.way(self.name)]
        return _series(micros.cast(pa.timestamp("us", "UTC" if is_zoned else None)), values)


def _text_in(values: Values) -> pa.Array | None:
    holds_text = isinstance(values.dtype, pd.StringDtype) or (
        values.dtype == object and pd.api.types.infer_dtype(values) in ("string", "empty")
    )
    if not holds_text:
        return None
    text = pa.array(values, from_pandas=True).cast(pa.string())
    return text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text


def _series(column: pa.Array, like: Values) -> Values:
    found: Values = column.to_pandas(integer_object_nulls=_would_lose_digits(column))
    if found.dtype == object and is_text(column.type):
        found = found.where(found.notna(), np.nan)  # as pandas 3 does; pandas 2 gives None
    return found.set_axis(like.index)


def to_frame(table: pa.Table | pa.RecordBatch) -> pd.DataFrame:
    """Fetched rows, with every digit of their whole numbers."""
    frame: pd.DataFrame = table.to_pandas(
        integer_object_nulls=any(map(_would_lose_digits, table.columns))
    )
    return frame


def _would_lose_digits(column: pa.Array | pa.ChunkedArray) -> bool:
    """Whether these are whole numbers that pandas, for their gaps, would round to floats."""
    if not pa.types.is_integer(column.type) or column.null_count in (0, len(column)):
        return False
    return any(abs(end) > _EXACT_IN_A_FLOAT for end in pc.min_max(column).as_py().values())


def _all(tests: pa.Array) -> bool:
    return bool(pc.all(tests, min_count=0).as_py())


def _without(text: pa.Array, words: Sequence[str]) -> pa.Array:
    return pc.if_else(pc.is_in(text, pa.array(words, pa.string())), NO_TEXT, text)


def _filled(text: pa.Array) -> pa.Array:
    """For what is no text by nature: trimmed, and null for any way of writing a gap."""
    text = as_text(text)
    return pc.if_else(pc.is_in(pc.utf8_lower(text), pa.array(MISSING)), NO_TEXT, text)


def _without_padding(text: pa.Array) -> pa.Array:
    """A space before or after every value of a column belongs to the file's layout."""
    for has_space, trim in ((pc.starts_with, pc.utf8_ltrim), (pc.ends_with, pc.utf8_rtrim)):
        if pc.all(has_space(text, " ")).as_py():
            text = _without(trim(text, " "), [""])
    return text


def _typed(text: pa.Array) -> pa.Array | None:
    """The numbers or truth values that all of the text stands for."""
    filled = _filled(text)
    if filled.null_count == len(filled) and text.null_count < len(text):
        return None
    with suppress(BadCellError):
        return _numbers(filled, "any")
    are_truths = pc.is_in(pc.utf8_lower(filled.drop_null()), pa.array(["true", "false"]))
    return _truths(filled) if _all(are_truths) else None


def _truths(text: pa.Array) -> pa.Array:
    at = pc.index_in(pc.utf8_lower(text), pa.array(list(_TRUTHS)))
    if at.null_count > text.null_count:
        index = pc.index(pc.and_(at.is_null(), text.is_valid()), True).as_py()
        raise BadCellError(index, "is neither true nor false, as it was at registration. Fix it.")
    return pa.array(list(_TRUTHS.values())).take(at)


def _numbers(text: pa.Array, kind: str) -> pa.Array:
    """Whole numbers too long for 64 bits, and decimals, stay text so that no digit is lost."""
    plain = _with_decimal_points(text, kind.startswith("int"))
    if _all(pc.match_substring_regex(plain, r"^-?\d+$")) and plain.null_count < len(plain):
        with suppress(pa.ArrowInvalid):
            return plain if kind == "decimal" else plain.cast(pa.int64())
        if kind != "any":
            return plain
    try:
        numbers = plain.cast(pa.float64())
    except pa.ArrowInvalid:
        pattern = r"(?i)^[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)$"
        index = pc.index(pc.match_substring_regex(plain, pattern), False).as_py()
        raise BadCellError(index, "is not a number, as it was at registration. Fix it.") from None
    return plain if kind == "decimal" else numbers


def _with_decimal_points(text: pa.Array, whole: bool) -> pa.Array:
    """Numbers with a decimal comma, or with marks between their thousands, written plainly."""
    if pc.any(pc.match_substring_regex(text, r"[^\d.,eE+-]")).as_py():
        text = pc.replace_substring(text, "\u2212", "-")
        text = pc.replace_substring_regex(text, "[ '\xa0\u202f](\\d\\d\\d)", r"\1")
    has_comma = pc.match_substring(text, ",")
    if not pc.any(has_comma).as_py():
        if whole and _is_grouped(text, ".") and pc.any(pc.match_substring(text, ".")).as_py():
            marked = pc.match_substring_regex(text, r"\.(\d\d[1-9]|\d[1-9]\d|[1-9]\d\d)")
            if pc.any(marked).as_py():
                raise _ambiguous(marked)
        return text
    if _is_grouped(text, ",", decimal="."):
        is_clear = pc.any(pc.match_substring_regex(text, r"\.|,.*,")).as_py()
        if not (whole or is_clear):
            raise _ambiguous(has_comma)
        return pc.replace_substring(text, ",", "")
    if _is_grouped(text, ".", decimal=","):
        text = pc.replace_substring(text, ".", "")
    return pc.replace_substring(text, ",", ".")


def _is_grouped(text: pa.Array, mark: str, decimal: str = "") -> bool:
    fraction = rf"({re.escape(decimal)}\d*)?" if decimal else ""
    pattern = rf"^[+-]?([1-9]\d?\d?({re.escape(mark)}\d\d\d)*|0){fraction}$"
    return _all(pc.match_substring_regex(text, pattern))


def _ambiguous(cells: pa.Array) -> BadCellError:
    return BadCellError(
        pc.index(cells, True).as_py(),
        "could have a decimal mark or a mark between thousands. Save it without the latter, and "
        "with a decimal point.",
    )


def _parsed_times(values: Values) -> Values:
    if values.dtype.kind == "M":
        return values
    offsets = np.unique(values.dropna().str.extract(r":\d\d.*([+-][\d:]+)$")[0].dropna())
    return pd.to_datetime(values, format="ISO8601", utc=len(offsets) > 1)
