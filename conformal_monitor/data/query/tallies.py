"""Counts from an engine's groups of rows, or from the rows themselves."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from conformal_monitor.core.binning import LineBinning
from conformal_monitor.core.counts import Counts
from conformal_monitor.core.inputs import Bools, Floats, Ints
from conformal_monitor.core.rule import Rule
from conformal_monitor.core.windows import Segment
from conformal_monitor.data.parsing.labels import LabelReader, tidy
from conformal_monitor.data.parsing.values import as_name
from conformal_monitor.data.query.label_join import UNKNOWN, codes_of
from conformal_monitor.data.rows import as_objects

NO_VALUE = "(missing)"

Key = tuple[int, str, Segment | None]  # window, rule id, segment


@dataclass
class Tally:
    counts: dict[Key, Counts] = field(default_factory=dict)
    set_conflicts: Counter[int] = field(default_factory=Counter)

    def add(self, key: Key, counts: Counts) -> None:
        self.counts[key] = self.counts[key] + counts if key in self.counts else counts

    def merge(self, other: "Tally") -> None:
        for key, counts in other.counts.items():
            self.add(key, counts)
        self.set_conflicts.update(other.set_conflicts)


@dataclass(frozen=True)
class Tallier:
    """Holds no connection, so that Spark can send it to its workers."""

    reader: LabelReader
    default: Rule
    logged: Mapping[str, Rule]  # by the rule id as it is written

    def of_groups(self, groups: pd.DataFrame, segment: tuple[str, str] | None) -> Tally:
        """``segment`` is an alias and its column's name; without it, all rows count together."""
        tally, (groups, codes) = Tally(), self._without_unknown(groups)
        numbers = {
            c: groups[c].to_numpy(np.int64) for c in ("vw", "bn", "members", "n") if c in groups
        }
        for key, rule, at in self._parts(groups, segment):
            view, rows, binning = numbers["vw"][at], numbers["n"][at], rule.binning
            if isinstance(binning, LineBinning):
                member = binning.view_membership[view]
                tally.add(key, binning.tally(codes[at], view, rows))
            else:
                k = binning.n_classes
                member = (numbers["members"][at, None] >> np.arange(k)) % 2 == 1
                size = member.sum(axis=1)
                view = np.select([size == 1, size > 1], [member.argmax(axis=1), k + view], 2 * k)
                others = size - member[np.arange(len(at)), codes[at]]
                tally.add(key, binning.tally(codes[at], view, numbers["bn"][at], others, rows))
            if "stated" in groups and segment is None:
                differs = self._differs(groups["stated"].iloc[at], member)
                tally.set_conflicts[key[0]] += int(rows[differs].sum())
        return tally

    def of_rows(
        self,
        batches: Iterable[pd.DataFrame],
        values: Callable[[pd.DataFrame], Any],
        segments: Mapping[str, str],
    ) -> Tally:
        tally = Tally()
        for rows, codes in map(self._without_unknown, batches):
            if not len(rows):
                continue
            checked: Floats = self.default.checked(values(rows))
            for segment in [None, *segments.items()]:
                for key, rule, at in self._parts(rows, segment):
                    tally.add(key, rule.binning.count(checked[at], codes[at]))
                    if "stated" in rows and segment is None:
                        member = rule.binning.membership(checked[at])
                        differs = self._differs(rows["stated"].iloc[at], member)
                        tally.set_conflicts[key[0]] += int(differs.sum())
        return tally

    def _without_unknown(self, rows: pd.DataFrame) -> tuple[pd.DataFrame, Ints]:
        codes = codes_of(rows, self.reader)
        known = codes > UNKNOWN
        return (rows, codes) if known.all() else (rows[known], codes[known])

    def _parts(
        self, rows: pd.DataFrame, segment: tuple[str, str] | None
    ) -> Iterator[tuple[Key, Rule, Ints]]:
        blank = np.full(len(rows), "")
        keys = pd.DataFrame(
            {
                "window": rows["win"].to_numpy(np.int64),
                "rule": rows["rid"].fillna("").to_numpy() if "rid" in rows else blank,
                "value": _segment_values(rows[segment[0]]) if segment else blank,
            }
        )
        parts: dict[Any, Any] = keys.groupby(list(keys)).indices
        for (window, written, value), at in parts.items():
            rule = self.logged.get(written, self.default)
            yield (int(window), rule.rule_id, (segment[1], value) if segment else None), rule, at

    def _differs(self, stated: "pd.Series[Any]", member: Bools) -> Bools:
        at, texts = pd.factorize(stated)
        sets = np.zeros((len(texts) + 1, member.shape[1] + 1), dtype=bool)
        for row, text in zip(sets, texts, strict=False):
            row[self._members(text)] = True
        return np.asarray((at >= 0) & (sets[at, -1] | (sets[at, :-1] != member).any(axis=1)))

    def _members(self, written: str) -> list[int]:
        """The classes in a set such as [0, 1], {a,b} or ['a' 'b']; -1 for what is none."""
        inner = re.sub(r"np\.\w+\((.*?)\)", r"\1", tidy(written)).strip("[]{}() ")
        quoted = r"'([^']*)'|\"([^\"]*)\"|"
        found: list[int | None] = []
        for bare in (r"([^,;|'\"\s][^,;|]*)", r"([^,;|\s]+)"):
            found = [self.reader.find("".join(item)) for item in re.findall(quoted + bare, inner)]
            if None not in found:
                break
        return [-1 if code is None else code for code in found]


def _segment_values(column: "pd.Series[Any]") -> Any:
    tidied = as_name(pa.array(as_objects(column), pa.string()))
    return tidied.fill_null(NO_VALUE).to_numpy(zero_copy_only=False)
