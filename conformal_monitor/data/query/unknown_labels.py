"""Labels that are none of the rule's classes: news about the world, or a mistake in the log."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from difflib import SequenceMatcher
from functools import reduce
from operator import add

import numpy as np

from conformal_monitor.core.errors import InputError
from conformal_monitor.core.inputs import Ints, Label, listing
from conformal_monitor.core.rule import Rule
from conformal_monitor.core.windows import WindowCounts
from conformal_monitor.data.limits import MOST_UNKNOWN_LABELS
from conformal_monitor.data.parsing.labels import fold

OTHER_LABELS = "(other labels)"

_LONGEST_TEXT = 60
_ROWS_TO_BE_SURE = 20
_ROWS_OF_A_MISSPELLING = 5
_NEAR = 0.75


def most_frequent(rows: Mapping[str, int]) -> dict[str, int]:
    """Rows by label, small enough to store: the rarest labels are counted together."""
    shortened = Counter[str]()
    for text, count in rows.items():
        shortened[text[:_LONGEST_TEXT]] += count
    ranked = sorted(shortened.items(), key=lambda item: (-item[1], item[0]))
    kept = dict(ranked[:MOST_UNKNOWN_LABELS])
    if rest := sum(count for _, count in ranked[MOST_UNKNOWN_LABELS:]):
        kept[OTHER_LABELS] = kept.get(OTHER_LABELS, 0) + rest
    return kept


def about_misspellings(unknown: Mapping[str, int], classes: Sequence[Label]) -> list[str]:
    return [
        f"The label {text!r} is no class, and its {rows:,} rows were left out. If it stands for "
        f"{label!r}, correct it where it is written."
        for text, rows in unknown.items()
        for label in [label for label in classes if _is_misspelling(text, label)][:1]
    ]


def refuse_recoded(counted: Sequence[WindowCounts], rules: Mapping[str, Rule], rule: Rule) -> None:
    """Stop if unknown labels are plainly the known classes, written in another way.

    A window is audited only once, so such rows must wait until their labels are corrected.
    """
    if not any(window.unknown_labels for window in counted):
        return
    tallies = [_LabelTally.of(window, rules, rule) for window in counted]
    together, starts_the_log = reduce(add, tallies), counted[0].window.number == 1
    if not together.known.any() and (starts_the_log or len(together.unknown) > 1):
        raise _mistake(together, rule, "No row has a known label.")
    for window, tally in zip(counted, tallies, strict=True):
        if sign := _sign_of_recoding(tally, rule):
            raise _mistake(tally, rule, f"In window {window.window.number}, {sign}.")
    if sign := _sign_of_recoding(together, rule):
        raise _mistake(together, rule, f"In the new windows, {sign}.")


class _LabelTally:
    """``known`` has each class's rows, of which ``covered`` in all have it in their set."""

    def __init__(self, known: Ints, covered: int, unknown: Counter[str]) -> None:
        self.known, self.covered, self.unknown = known, covered, unknown

    @classmethod
    def of(cls, window: WindowCounts, rules: Mapping[str, Rule], default: Rule) -> "_LabelTally":
        known, covered = np.zeros(len(default.classes), np.int64), 0
        for rule_id, counts in window.by_rule.items():
            known += counts.cells.sum(axis=(1, 2))
            covered += int(counts.cells[rules.get(rule_id, default).binning.covered].sum())
        return cls(known, covered, Counter(window.unknown_labels))

    def __add__(self, other: "_LabelTally") -> "_LabelTally":
        return _LabelTally(
            self.known + other.known, self.covered + other.covered, self.unknown + other.unknown
        )


def _sign_of_recoding(tally: _LabelTally, rule: Rule) -> str | None:
    absent = [entry for entry, rows in zip(rule.by_class, tally.known, strict=True) if not rows]
    for text, rows in tally.unknown.items():
        for entry in absent if rows >= _ROWS_OF_A_MISSPELLING else ():
            if _is_misspelling(text, entry.label):
                return f"no row is labelled {entry.label!r}, but {rows:,} are labelled {text!r}"
    known, unknown = int(tally.known.sum()), tally.unknown.total()
    if not (absent and unknown):
        return None
    if not known:
        # One new class may fill a window, but hardly several.
        is_sure = len(tally.unknown) > 1 and unknown >= _ROWS_TO_BE_SURE
        return "no row has a known label" if is_sure else None
    calibrated = sum(entry.n for entry in rule.by_class)
    expected = (known + unknown) * sum(entry.n for entry in absent) / max(calibrated, 1)
    if expected < _ROWS_TO_BE_SURE:
        return None
    vanished = f"no row is labelled {listing(entry.label for entry in absent)}"
    if len(rule.classes) == 2 and unknown >= expected / 2:
        return f"{vanished}, and {unknown:,} rows have taken its place"
    # As when classes are numbered from 1 instead of from 0. A cautious rule covers much anyway.
    promised = min(1 - entry.alpha for entry in rule.by_class)
    is_shifted = all(isinstance(fold(text), int) for text in tally.unknown)
    if known >= _ROWS_TO_BE_SURE and tally.covered < known * promised * (
        0.8 if is_shifted else 0.5
    ):
        return f"{vanished}, and the known labels do not fit the model's scores"
    return None


def _is_misspelling(text: str, label: Label) -> bool:
    """Names in a series, such as type_b and type_c or 11 and 111, are classes of their own."""
    written, known = fold(text), fold(label)
    if not isinstance(written, str) or not isinstance(known, str):
        return False
    words = [re.findall(r"[^\W\d_]+|\d+", name) for name in (written, known)]
    if "".join(words[0]) == "".join(words[1]):
        return any(words)
    stems = [[word for word in own if len(word) > 1 and not word.isdigit()] for own in words]
    if stems[0] == stems[1]:
        return False
    is_shuffled = sorted(written) == sorted(known)
    return is_shuffled or SequenceMatcher(None, written, known).ratio() >= _NEAR


def _mistake(tally: _LabelTally, rule: Rule, sign: str) -> InputError:
    unknown = listing(text for text, _ in tally.unknown.most_common())
    return InputError(
        f"Unknown label {unknown}: the classes are {listing(rule.classes)}. {sign} Correct the "
        "labels (leave a missing one blank), or register a model that has every class."
    )
