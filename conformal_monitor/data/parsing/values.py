"""Numbers, ids and text out of cells as people write them."""

import re

import pyarrow as pa
import pyarrow.compute as pc

from conformal_monitor.data.parsing.labels import MISSING, tidy

NO_TEXT = pa.scalar(None, pa.string())
_NUMBER = re.compile(r"([+-]?(?:\d+[.,]?\d*|[.,]\d+))(?:e([+-]?\d{1,4}))? ?(%?)", re.I)


class BadCellError(Exception):
    """The cell at ``index`` of a batch cannot be read; the caller knows the file and column."""

    def __init__(self, index: int, problem: str) -> None:
        super().__init__(problem)
        self.index = index


def is_text(kind: pa.DataType) -> bool:
    if pa.types.is_dictionary(kind):
        return is_text(kind.value_type)
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def as_text(cells: pa.Array) -> pa.Array:
    """Trimmed text, null where blank."""
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    if pa.types.is_floating(cells.type):
        cells = pc.if_else(pc.is_nan(cells), None, cells)
        # Whole numbers with gaps arrive as floats, which Arrow would print as 1e+15.
        whole = pc.and_(pc.equal(pc.floor(cells), cells), pc.less(pc.abs(cells), 2.0**62))
        if pc.all(whole).as_py():
            cells = cells.cast(pa.int64(), safe=False)
    try:
        text = cells.cast(pa.string())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        text = pa.array([None if v is None else str(v) for v in cells.to_pylist()], pa.string())
    text = pc.utf8_trim(text, " \t\r\n\xa0\u200b\u202f\u3000\ufeff")
    return pc.if_else(pc.equal(text, ""), NO_TEXT, text)


def as_name(cells: pa.Array) -> pa.Array:
    """Text in which 7.0 is 7 and TRUE is true, for segments, filters and ids."""
    text = as_text(cells)
    if pc.any(pc.ends_with(text, "0")).as_py():
        text = pc.replace_substring_regex(text, r"^(-?\d+)[.,]0+$", r"\1")
    truth = pc.is_in(text, pa.array(["True", "TRUE", "False", "FALSE"]))
    return pc.if_else(truth, pc.ascii_lower(text), text) if pc.any(truth).as_py() else text


def as_ids(cells: pa.Array) -> pa.Array:
    text = as_name(cells)
    damaged = pc.match_substring_regex(text, r"^\d[.,]\d+[eE]\+\d+$")
    if pc.any(damaged).as_py():
        raise BadCellError(
            pc.index(damaged, True).as_py(),
            "is an id that was rounded like a number. Export the ids as text.",
        )
    return pc.if_else(pc.is_in(text, pa.array(["NULL", "null", "NaN", "nan", "\\N"])), None, text)


def as_numbers(cells: pa.Array) -> pa.Array:
    """Doubles, null where missing. Reads decimal commas and percentages."""
    if pa.types.is_decimal(cells.type) or pa.types.is_dictionary(cells.type):
        cells = as_text(cells)  # Arrow's own conversion of decimals can be off in the last bit
    for has_commas in (False, True):
        try:
            fixed = pc.replace_substring(as_text(cells), ",", ".") if has_commas else cells
            return fixed.cast(pa.float64())
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            continue
    written = as_text(cells).to_pylist()
    return pa.array([_number(text, at) for at, text in enumerate(written)], pa.float64())


def as_lists(cells: pa.Array) -> pa.Array:
    """Lists, or text such as [0.2, 0.8], as lists."""
    if hasattr(cells.type, "value_type") and not pa.types.is_dictionary(cells.type):
        return cells.cast(pa.list_(cells.type.value_type))
    text = as_text(cells)
    is_list = pc.match_substring_regex(text, r"^[\[{(]")
    if not pc.all(is_list, min_count=0).as_py():
        raise BadCellError(pc.index(is_list, False).as_py(), "is not a list. Name it alone.")
    if pc.any(pc.match_substring(text, "np.")).as_py():
        text = pc.replace_substring_regex(text, r"np\.\w+\(([^)]*)\)", r"\1")
    return pc.split_pattern_regex(pc.utf8_trim(text, "[]{}() \"'"), r"[\s,;\"']+")


def list_length(cells: pa.Array) -> int | None:
    """That of the first value, if it is a list."""
    try:
        lengths = pc.list_value_length(as_lists(cells.drop_null()[:1])).to_pylist()
    except BadCellError:
        return None
    return lengths[0] if lengths else None


def item_of(lists: pa.Array, item: int) -> pa.Array:
    """That item of each list; null where there is none."""
    has_it = pc.fill_null(pc.greater(pc.list_value_length(lists), item), False)
    return lists.values.take(pc.if_else(has_it, pc.add(lists.offsets[:-1], item), None))


def _number(written: str | None, index: int) -> float | None:
    text = tidy(written or "").replace("\u2212", "-")
    if text.casefold() in MISSING:
        return None
    match = _NUMBER.fullmatch(text)
    if text.startswith(("[", "{")):
        raise BadCellError(index, "is a list. Name an item, from 0, as --probability 'COLUMN[1]'.")
    if not match:
        raise BadCellError(
            index, "is not a number. Correct it, or remove the row if it is no case."
        )
    # Shifting the exponent, unlike dividing by 100, gives the very number that 0.853 gives.
    exponent = int(match[2] or 0) - 2 * len(match[3])
    return float(f"{match[1].replace(',', '.')}e{exponent}")
