"""Counts from an engine's groups of rows, or from the rows themselves."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from conformal_monitor.core.binning import LineBinning, weigh
from conformal_monitor.core.counts import Counts
from conformal_monitor.core.inputs import Bools, Floats, Ints
from conformal_monitor.core.rule import Rule
from conformal_monitor.core.windows import Segment
from conformal_monitor.data.parsing.labels import LabelReader, tidy
from conformal_monitor.data.parsing.values import as_name
from conformal_monitor.data.query import standings
from conformal_monitor.data.query.label_join import UNKNOWN, codes_of
from conformal_monitor.data.rows import as_objects

NO_VALUE = "(missing)"

Key = tuple[int, str, Segment | None]  # window, rule id, segment


@dataclass
class Tally:
    counts: dict[Key, Counts] = field(default_factory=dict)
    set_conflicts: Counter[int] = field(default_factory=Counter)
    standings: dict[tuple[Key, int | None], Ints] = field(default_factory=dict)  # and by lag

    def add(self, key: Key, counts: Counts) -> None:
        self.counts[key] = self.counts[key] + counts if key in self.counts else counts

    def merge(self, other: "Tally") -> None:
        for key, counts in other.counts.items():
            self.add(key, counts)
        self.set_conflicts.update(other.set_conflicts)
        for at, table in other.standings.items():
            self.standings[at] = self.standings.get(at, 0) + table


@dataclass(frozen=True)
class Tallier:
    """Holds no connection, so that Spark can send it to its workers."""

    reader: LabelReader
    default: Rule
    logged: Mapping[str, Rule]  # by the rule id as it is written
    with_standings: bool = False

    def of_groups(self, groups: pd.DataFrame, segment: tuple[str, str] | None) -> Tally:
        """``segment`` is an alias and its column's name; without it, all rows count together."""
        tally, (groups, codes) = Tally(), self._without_unknown(groups)
        numbers = {
            c: groups[c].to_numpy(np.int64) for c in ("vw", "bn", "members", "n") if c in groups
        }
        chances = chances_of(groups)
        for key, rule, at in self._parts(groups, segment):
            view, rows, binning = numbers["vw"][at], numbers["n"][at], rule.binning
            if isinstance(binning, LineBinning):
                member = binning.view_membership[view]
                count = partial(binning.tally, codes[at], view)
            else:
                k = binning.n_classes
                member = (numbers["members"][at, None] >> np.arange(k)) % 2 == 1
                size = member.sum(axis=1)
                view = np.select([size == 1, size > 1], [member.argmax(axis=1), k + view], 2 * k)
                others = size - member[np.arange(len(at)), codes[at]]
                count = partial(binning.tally, codes[at], view, numbers["bn"][at], others)
            tally.add(key, weigh(count, codes[at], _some(chances, at), rows))
            if "stated" in groups and segment is None:
                differs = self._differs(groups["stated"].iloc[at], member)
                tally.set_conflicts[key[0]] += int(rows[differs].sum())
        return tally

    def standings_of_groups(self, groups: pd.DataFrame, classes: Sequence[int]) -> Tally:
        """The standings of some classes, from groups by ``standings.keys``."""
        tally, (groups, _) = Tally(), self._without_unknown(groups)
        for _, rule, at in self._parts(groups, None, by_window=False):
            own = groups.iloc[at]
            found = standings.of_groups(own, rule.binning, classes)
            tally.merge(self._standings(own, rule, classes, found))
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
            chances = chances_of(rows)
            for _, rule, at in self._parts(rows, None, False) if self.with_standings else ():
                found = rule.binning.standings(checked[at])
                tally.merge(self._standings(rows.iloc[at], rule, range(len(rule.classes)), found))
            for segment in [None, *segments.items()]:
                for key, rule, at in self._parts(rows, segment):
                    tally.add(key, rule.binning.count(checked[at], codes[at], _some(chances, at)))
                    if "stated" in rows and segment is None:
                        member = rule.binning.membership(checked[at])
                        differs = self._differs(rows["stated"].iloc[at], member)
                        tally.set_conflicts[key[0]] += int(differs.sum())
        return tally

    def _without_unknown(self, rows: pd.DataFrame) -> tuple[pd.DataFrame, Ints]:
        codes = codes_of(rows, self.reader)
        known = codes > UNKNOWN
        return (rows, codes) if known.all() else (rows[known], codes[known])

    def _standings(
        self, rows: pd.DataFrame, rule: Rule, classes: Sequence[int], found: Ints
    ) -> Tally:
        tally, codes, chances = Tally(), codes_of(rows, self.reader), chances_of(rows)
        sizes = rows["n"].to_numpy(np.int64) if "n" in rows else None
        windows = rows["win"].to_numpy(np.int64)
        parts: dict[Any, Any] = pd.DataFrame({"win": windows}).groupby("win").indices
        for window, at in parts.items():
            key, own = (int(window), rule.rule_id, None), (codes[at], found[at], _some(sizes, at))
            table = rule.binning.tally_standings(classes, *own, _some(chances, at))
            tally.standings[key, None] = table
            if "late" in rows:
                lags = rows["late"].iloc[at].astype(float).fillna(0).to_numpy(np.int64)
                for lag, labels in rule.binning.tally_lags(classes, *own, lags).items():
                    tally.standings[key, lag] = labels
        return tally

    def _parts(
        self, rows: pd.DataFrame, segment: tuple[str, str] | None, by_window: bool = True
    ) -> Iterator[tuple[Key, Rule, Ints]]:
        blank = np.full(len(rows), "")
        keys = pd.DataFrame(
            {
                "window": rows["win"].to_numpy(np.int64) * by_window,
                "rule": rows["rid"].fillna("").to_numpy() if "rid" in rows else blank,
                "value": segment_values(rows[segment[0]]) if segment else blank,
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


def chances_of(rows: pd.DataFrame) -> Floats | None:
    return np.asarray(rows["ch"].astype(float), np.float64) if "ch" in rows else None


def _some(values: Any, at: Ints) -> Any:
    return None if values is None else values[at]


def segment_values(column: "pd.Series[Any]") -> Any:
    tidied = as_name(pa.array(as_objects(column), pa.string()))
    return tidied.fill_null(NO_VALUE).to_numpy(zero_copy_only=False)
