"""Labels as they are written, matched to classes."""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import NoReturn

from conformal_monitor.core.errors import InputError
from conformal_monitor.core.inputs import UNLABELLED, Label, listing, resolve_classes

MISSING = ("", "-", "?", "#n/a", "<na>", "\\n", "n/a", "na", "nan", "nat", "none", "null")
_TRUTH = {"false": 0, "true": 1}


def tidy(value: object) -> str:
    text = unicodedata.normalize("NFKC", str(value))
    return " ".join(text.replace("\ufeff", "").replace("\u200b", "").split())


def fold(value: object) -> str | float:
    """What different spellings of one label have in common."""
    text = tidy(value).casefold().replace("\u2212", "-")
    if re.fullmatch(r"[+-]?\d+([.,]0*)?", text):
        return int(re.split("[.,]", text)[0])
    if re.fullmatch(r"[+-]?\d*[.,]?\d+(e[+-]?\d{1,2})?", text):
        return float(text.replace(",", "."))
    return _TRUTH.get(text, text)


class LabelReader:
    """Finds a label's class: by its exact text, else whatever its case, spacing and notation."""

    def __init__(self, classes: Sequence[Label]) -> None:
        self.classes = tuple(classes)
        self._exact = {tidy(label): code for code, label in enumerate(classes)}
        self._folded: dict[str | float, int | None] = {}
        for code, label in enumerate(classes):
            self._folded[fold(label)] = None if fold(label) in self._folded else code

    def find(self, value: object) -> int | None:
        """The class's position, ``UNLABELLED`` for a missing label, or None for an unknown one."""
        if value is None or (isinstance(value, float) and math.isnan(value)):
            return UNLABELLED
        code = self._exact.get(tidy(value), self._folded.get(fold(value)))
        return UNLABELLED if code is None and fold(value) in MISSING else code

    def refuse_unknown(self, texts: Iterable[str]) -> NoReturn:
        raise InputError(
            f"Unknown label {listing(text[:60] for text in texts)}: the classes are "
            f"{listing(self.classes)}. Correct the labels (leave a missing one blank), or "
            "calibrate with every class."
        )


def infer_classes(
    spellings: Mapping[str, int],
    is_text: bool,
    named: Sequence[str] = (),
    positive: str | None = None,
    fewest: int = 2,
) -> tuple[Label, ...]:
    """The sorted classes, from each spelling's number of rows.

    ``named`` are classes that probability columns name. They count if they cover every label.
    Labels that look missing, or like another's spelling, are classes if there would otherwise be
    under ``fewest``.
    """
    by_use = sorted(spellings, key=lambda text: (-spellings[text], text))
    known = LabelReader(named)
    if len(named) > 1 and all(known.find(text) is not None for text in by_use):
        names = list(named)
    else:
        written = list(dict.fromkeys(map(tidy, by_use)))
        labels = [t for t in written if t == positive or not _is_missing(t, written, fewest)]
        distinct: dict[str | float, str] = {}
        for text in labels:
            # As numbers of versions or of sections, 1.1 and 1.10 differ.
            is_dotted = re.fullmatch(r"\d+\.\d*[1-9]\d*", text)
            distinct.setdefault(text if is_dotted else fold(text), text)
        # "A" and "a" may be two classes, but "Yes" and "yes" are one.
        are_letters = all(len(text) == 1 for text in labels)
        is_short = len(distinct) < fewest == len(labels) and (are_letters or fewest > 2)
        names = labels if is_short else list(distinct.values())
    typed = list[Label](names) if is_text else _typed(names)
    return resolve_classes(None, sorted(typed))


def _is_missing(text: str, written: Sequence[str], fewest: int) -> bool:
    """Whether a label stands for none at all, given the column's other labels."""
    if fold(text) not in MISSING:
        return False
    others = [other for other in written if fold(other) not in MISSING]
    if not others or not all(isinstance(fold(other), str) for other in others):
        return True
    if fold(text) == "none":  # as in none, mild, severe
        return False
    if text == "-":
        return "+" not in others
    return not (text == "NA" and len(others) < fewest and all(map(str.isupper, others)))


def _typed(names: Sequence[str]) -> list[Label]:
    values = [fold(name) for name in names]
    if any(isinstance(v, str) for v in values) or any(re.match(r"0\d", name) for name in names):
        return list(names)
    if len(set(values)) < len(values):
        return list(names)
    if all(name.casefold() in _TRUTH for name in names):
        return [bool(value) for value in values]
    whole = all(float(value).is_integer() for value in values)
    return [int(value) if whole else float(value) for value in values]
