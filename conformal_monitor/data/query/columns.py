"""Which of a source's columns plays which part."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from typing import TYPE_CHECKING, Literal

from conformal_monitor.core.errors import InputError
from conformal_monitor.core.inputs import Label, listing
from conformal_monitor.data.parsing.labels import LabelReader, tidy
from conformal_monitor.settings.log import LogSettings

if TYPE_CHECKING:
    from conformal_monitor.data.backends.base import Source

Kind = Literal["probability", "score", "time", "id", "label", "text", "feature"]

_ITEM = re.compile(r"(.+)\[(\d{1,4})\]")
_OUR_OUTPUTS = ("prediction_set", "outcome", "prediction", "policy_set")


@dataclass(frozen=True)
class Field:
    """A column to read. One that is ``optional`` may be absent from some of a log's files.

    With ``item``, its cells are lists, and only that item of each is read.
    """

    name: str
    kind: Kind
    optional: bool = False
    item: int | None = None


Fields = dict[str, Field]  # by the alias that our statements use


@dataclass(frozen=True)
class ScoreColumns:
    """Each class's column. Of two classes one may have none, and then gets the rest."""

    columns: tuple[str | None, ...]
    kind: Literal["probability", "score"] = "probability"
    items: frozenset[str] = frozenset()  # the columns that stand for an item of a list: proba[1]

    @property
    def fields(self) -> Fields:
        return {f"p{at}": self._field(name) for at, name in enumerate(self.columns) if name}

    def _field(self, name: str) -> Field:
        item = _ITEM.fullmatch(name) if name in self.items else None
        return Field(item[1], self.kind, item=int(item[2])) if item else Field(name, self.kind)


def fold_name(name: str) -> str:
    # A minus before a digit is kept, or proba_-1 would be proba_1.
    return re.sub(r"[\s_.]|(?<=[^\W_])-|-(?!\d)", "", tidy(name).casefold())


def find_column(name: str, names: Sequence[str], origin: str) -> str | None:
    """The column with this name: exactly, else whatever its case, spaces and underscores."""
    if names.count(name) == 1:
        return name
    for key in (str, tidy, fold_name):
        wanted = key(name)
        matches = [known for known in names if key(known) == wanted]
        if len(matches) > 1:
            raise InputError(
                f"{origin} has several columns named {name!r} ({listing(matches)}). "
                "Rename all but one."
            )
        if matches:
            return matches[0]
    return None


def require_column(name: str, names: Sequence[str], origin: str, remedy: str) -> str:
    found = find_column(name, names, origin)
    if found is None:
        near = get_close_matches(name, names, n=1)
        guess = f"Did you mean {near[0]!r}? " if near else ""
        shown = listing((known[:40] for known in names), most=20)
        raise InputError(f"{origin} has no column {name!r}; it has {shown}. {guess}{remedy}")
    return found


def expected_names(settings: LogSettings) -> list[str]:
    """Names by which a header row, or a sheet, is recognised."""
    named = [settings.label or "label", settings.id, settings.time, *_named_columns(settings)]
    return [name for name in named if name] + ["rule_id"]


def named_classes(settings: LogSettings, names: Sequence[str]) -> list[str]:
    """The classes that the probability columns speak of."""
    if isinstance(settings.probability, dict):
        return list(settings.probability)
    return list(_by_suffix(_named_columns(settings) or names, "proba").values())


def find_scores(
    settings: LogSettings, source: "Source", classes: Sequence[Label]
) -> ScoreColumns | None:
    names, origin = source.names, source.origin
    remedy = "Name the right column with --probability."
    given = []
    for name in _named_columns(settings):
        item = None if find_column(name, names, origin) else _ITEM.fullmatch(name)
        column = require_column(item[1] if item else name, names, origin, remedy)
        given.append(f"{column}[{item[2]}]" if item else column)
    is_one = len(given) == 1 and not isinstance(settings.probability, dict)
    if is_one and given[0] in names and (length := source.list_length(given[0])):
        return _of_list(given[0], length, settings, classes)
    scores = _assigned(settings, given, names, classes, origin)
    return scores and replace(scores, items=frozenset(given).difference(names))


def _of_list(
    name: str, length: int, settings: LogSettings, classes: Sequence[Label]
) -> ScoreColumns:
    """A list has the classes' order. Of two classes, ``positive`` is the last."""
    if length != len(classes) and (length, len(classes)) != (1, 2):
        raise InputError(
            f"Column {name!r} holds lists of {length} probabilities, but there are "
            f"{len(classes):,} classes ({listing(classes)}). Name each class's item, from 0, as "
            f"--probability 'CLASS={name}[0]'."
        )
    items = [f"{name}[{at}]" for at in range(length)]
    columns = [None] * (len(classes) - length) + items
    is_binary = len(classes) == 2 and settings.positive is not None
    if is_binary and _class_of(str(settings.positive), LabelReader(classes), "--positive") == 0:
        columns.reverse()
    return ScoreColumns(tuple(columns), items=frozenset(items))


def _assigned(
    settings: LogSettings,
    given: Sequence[str],
    names: Sequence[str],
    classes: Sequence[Label],
    origin: str,
) -> ScoreColumns | None:
    reader = LabelReader(classes)
    if isinstance(settings.probability, dict):
        codes = [_class_of(label, reader, "--probability") for label in settings.probability]
        return _complete(ScoreColumns(_arranged(given, codes, classes)), classes, origin)
    if len(given) == 1 and settings.positive is not None:
        codes = [_class_of(settings.positive, reader, "--positive")]
        return _complete(ScoreColumns(_arranged(given, codes, classes)), classes, origin)
    ours = _ours(given or names, "proba", reader)
    if any(ours) and (not given or sum(map(bool, ours)) == len(given)):
        return _complete(ScoreColumns(ours), classes, origin)
    if len(given) == 1:
        return _complete(ScoreColumns(_arranged(given, [1], classes)), classes, origin)
    if given:
        return _complete(
            ScoreColumns(_arranged(given, _guess(given, reader), classes)), classes, origin
        )
    own = _ours(names, "score", reader)
    return ScoreColumns(own, "score") if all(own) and "rule_id" in names else None


def other_columns(names: Sequence[str], used: Sequence[str]) -> list[str]:
    """The features: what has no other part, is not our own output, and has a name."""
    taken = {*used, *_by_suffix(names, "proba"), *(_OUR_OUTPUTS if "rule_id" in names else ())}
    return [name for name in dict.fromkeys(names) if name not in taken and name.strip()]


def _named_columns(settings: LogSettings) -> list[str]:
    named = settings.probability or []
    if isinstance(named, dict):
        return list(named.values())
    return [named] if isinstance(named, str) else named


def _by_suffix(names: Sequence[str], prefix: str) -> dict[str, str]:
    matches = {name: re.fullmatch(f"{prefix}[_ ](.+)", tidy(name), re.I) for name in names}
    return {name: match[1] for name, match in matches.items() if match}


def _ours(names: Sequence[str], prefix: str, reader: LabelReader) -> tuple[str | None, ...]:
    suffixes = _by_suffix(names, prefix)
    codes = {name: reader.find(suffixes[name]) for name in suffixes}
    known = [(name, code) for name in names if (code := codes.get(name)) is not None and code >= 0]
    return _arranged([name for name, _ in known], [code for _, code in known], reader.classes)


def _guess(given: Sequence[str], reader: LabelReader) -> list[int]:
    """Columns such as p_cat and p_dog go by their names; any others by their order."""
    endings = [reader.find(re.split(r"[_ .:]", name)[-1]) for name in given]
    codes = [code for code in endings if code is not None and code >= 0]
    if len(set(codes)) == len(given):
        return codes
    if len(given) != len(reader.classes):
        raise InputError(
            f"There are {len(given)} probability columns for {len(reader.classes)} classes "
            f"({listing(reader.classes)}). Give one for each, as --probability CLASS=COLUMN."
        )
    return list(range(len(given)))


def _class_of(label: str, reader: LabelReader, flag: str) -> int:
    code = reader.find(label)
    if code is None or code < 0:
        raise InputError(
            f"{flag} names the unknown class {label!r}. Use one of: {listing(reader.classes)}."
        )
    return code


def _arranged(
    names: Sequence[str], codes: Sequence[int], classes: Sequence[Label]
) -> tuple[str | None, ...]:
    if len(set(codes)) < len(codes):
        raise InputError(
            f"The columns {listing(names)} give one class's probability twice. Keep one a class."
        )
    by_code = dict(zip(codes, names, strict=True))
    return tuple(by_code.get(code) for code in range(len(classes)))


def _complete(scores: ScoreColumns, classes: Sequence[Label], origin: str) -> ScoreColumns:
    lacking = [label for label, name in zip(classes, scores.columns, strict=True) if name is None]
    if len(classes) > 2 and lacking:
        raise InputError(
            f"There are {len(classes):,} classes ({listing(classes)}), but {origin} has no "
            f"probability column for {listing(lacking)}. Correct any stray label, or give a "
            "column for each class as --probability CLASS=COLUMN."
        )
    return scores
