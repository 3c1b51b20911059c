"""Counting windows where their rows live."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd

from conformal_monitor.core.binning import LineBinning
from conformal_monitor.core.errors import InputError
from conformal_monitor.core.inputs import UNLABELLED
from conformal_monitor.core.rule import Rule
from conformal_monitor.core.windows import Window, WindowCounts
from conformal_monitor.data.backends.base import Relation
from conformal_monitor.data.backends.files import short_hash
from conformal_monitor.data.limits import MOST_RULE_IDS, MOST_SEGMENT_VALUES
from conformal_monitor.data.notices import about_ids, about_sets
from conformal_monitor.data.parsing.labels import tidy
from conformal_monitor.data.query import comparisons, standings
from conformal_monitor.data.query.columns import ScoreColumns
from conformal_monitor.data.query.inputs import Features, Scorer, invalid_row, values_of
from conformal_monitor.data.query.label_bias import BiasWatch
from conformal_monitor.data.query.label_join import REFERENCE, REPEAT, UNKNOWN, LabelJoin
from conformal_monitor.data.query.tallies import Tallier, Tally
from conformal_monitor.data.query.unknown_labels import (
    about_misspellings,
    most_frequent,
    refuse_recoded,
)

# With more classes the statement grows too long, and NumPy counts the rows in batches instead.
_MOST_CLASSES_IN_SQL = 16
DIGEST_STEPS = 2**20  # to which a window's digest rounds each probability
_GROUPED_BY = ("win", "y", "code", "rid", "clash", "dropped", "ch")


@dataclass(frozen=True)
class WindowCounter:
    """``segments`` has each column's name by its alias. Without ``scores``, a model scores."""

    join: LabelJoin
    scores: ScoreColumns | None
    segments: Mapping[str, str]
    model: tuple[Scorer, Features] | None
    bias: BiasWatch

    def count(
        self,
        relation: Relation,
        windows: Sequence[Window],
        default: Rule,
        rules: Callable[[str], Rule | None],
        again: bool = False,
    ) -> tuple[list[WindowCounts], dict[int, int]]:
        """Also gives each window's number of rows, counted or dropped.

        Standings cost further statements, so they are counted only where labels are missing or
        late, or windows are counted ``again``.
        """
        for alias, name in self.segments.items():
            self._distinct(relation, alias, MOST_SEGMENT_VALUES, name, "Group them into fewer.")
        logged_rules = self._logged(relation, default, rules)
        tallier = Tallier(
            self.join.reader, default, logged_rules, again or "late" in relation.columns
        )
        if self.scores and len(default.classes) <= _MOST_CLASSES_IN_SQL:
            groups, tally = self._in_sql(relation, tallier, self.scores)
        else:
            groups, tally = self._in_batches(relation, tallier)
        by_id = {rule.rule_id: rule for rule in [*tallier.logged.values(), default]}
        results = {w.number: WindowCounts(w, {}, digest=short_hash([])) for w in windows}
        for (number, rule_id, segment), counts in tally.counts.items():
            if number in results and segment is None:
                table = tally.standings.get(((number, rule_id, None), None))
                results[number].by_rule[rule_id] = replace(counts, standings=table)
            elif number in results and segment is not None:
                results[number].segments.setdefault(rule_id, {})[segment] = counts
        for ((number, rule_id, _), lag), labels in tally.standings.items():
            if number in results and lag is not None:
                results[number].lags.setdefault(rule_id, {})[lag] = labels
        watch = BiasWatch(0, None) if again else self.bias
        digests, dropped = self._digests(groups), _totals(groups, "dropped")
        kept = _kept(groups)
        clashes, logged = _totals(kept, "clash"), _totals(kept, "rid")
        unknown, texts = _totals(kept[kept["code"] <= UNKNOWN], "code"), self.join.unknown_texts()
        finished = []
        for number, result in results.items():
            by_rule = result.by_rule or {default.rule_id: default.binning.empty()}
            bias = watch.look(number, [(by_id[r], counts) for r, counts in by_rule.items()])
            unknown_labels = most_frequent({texts[c]: n for c, n in unknown[number].items()})
            notices = [
                *about_ids(dropped[number][REPEAT], dropped[number][REFERENCE], clashes[number][1]),
                *about_sets(tally.set_conflicts[number]),
                *about_misspellings(unknown_labels, default.classes),
                *filter(None, [bias]),
            ]
            finished.append(
                replace(
                    result,
                    by_rule=by_rule,
                    logged_rules=dict(logged[number]),
                    notices=tuple(notices),
                    biased=bool(bias),
                    digest=digests.get(number, result.digest),
                    unknown_labels=unknown_labels,
                )
            )
        refuse_recoded(finished, by_id, default)
        sizes = groups.groupby("win")["n"].sum().to_dict()
        return finished, {number: int(sizes.get(number, 0)) for number in results}

    def digests(self, relation: Relation, windows: Sequence[Window]) -> list[str]:
        found = self._digests(self._groups(relation, {}))
        return [found.get(window.number, short_hash([])) for window in windows]

    def refuse_invalid(self, relation: Relation, scores: ScoreColumns) -> None:
        log = self.join.sources.log
        test = f"CASE WHEN {comparisons.is_valid(log.engine, scores)} THEN 0 ELSE 1 END = 1"
        test += " AND dropped = 0" * ("dropped" in relation.columns)
        rows = log.engine.fetch(f"SELECT * FROM ({relation.sql}) r WHERE {test}", 1)
        if len(rows):
            raise invalid_row(rows.astype(object).iloc[0], scores, log, relation.clock)

    def _in_sql(
        self, relation: Relation, tallier: Tallier, scores: ScoreColumns
    ) -> tuple[pd.DataFrame, Tally]:
        engine, binning = self.join.sources.log.engine, tallier.default.binning
        one_rule = all(rule is tallier.default for rule in tallier.logged.values())
        if engine.has_histogram and one_rule and isinstance(binning, LineBinning):
            keys, bins = {}, comparisons.histogram(engine, binning, scores)
        else:
            keys, bins = self._keys(tallier, scores), None
        stated = {"stated": "stated"} if "stated" in relation.columns else {}
        groups = self._groups(relation, keys | stated, bins)
        if (_kept(groups)["vw"] == comparisons.INVALID).any():
            self.refuse_invalid(relation, scores)
        tally = tallier.of_groups(_kept(groups), None)
        for alias, name in self.segments.items():
            parts = _kept(self._groups(relation, keys | {alias: alias}, bins))
            tally.merge(tallier.of_groups(parts, (alias, name)))
        if tallier.with_standings or _lack_labels(groups):
            lag = {"late": "late"} if "late" in relation.columns else {}
            for classes in standings.by_statement(binning.n_classes):
                keys = self._keys(tallier, scores, partial(standings.keys, classes=classes))
                parts = _kept(self._groups(relation, keys | lag))
                tally.merge(tallier.standings_of_groups(parts, classes))
        return groups, tally

    def _in_batches(self, relation: Relation, tallier: Tallier) -> tuple[pd.DataFrame, Tally]:
        groups, tally = self._groups(relation, {}), Tally()
        tallier = replace(tallier, with_standings=tallier.with_standings or _lack_labels(groups))
        values: Callable[[pd.DataFrame], Any]
        if self.model:
            scorer, features = self.model
            values = partial(_scored, scorer, features.as_registered(self.join, scorer.inputs))
        elif self.scores:
            values = partial(values_of, scores=self.scores)
        sql = f"SELECT * FROM ({relation.sql}) r" + " WHERE dropped = 0" * ("dropped" in groups)
        summarise = partial(tallier.of_rows, values=values, segments=dict(self.segments))
        for part in self.join.sources.log.engine.reduce(sql, summarise):
            tally.merge(part)
        return groups, tally

    def _keys(
        self,
        tallier: Tallier,
        scores: ScoreColumns,
        keys_for: Callable[..., dict[str, str]] = comparisons.keys,
    ) -> dict[str, str]:
        engine, binning = self.join.sources.log.engine, tallier.default.binning
        if not isinstance(binning, LineBinning) and not binning.from_probabilities:
            if not all(scores.columns):
                raise InputError(
                    "This rule has its own scores. Log a score_<class> for each class."
                )
            scores = replace(scores, kind="score")
        keys = keys_for(engine, binning, scores)
        others = {
            engine.text(written): keys_for(engine, rule.binning, scores)
            for written, rule in tallier.logged.items()
            if rule is not tallier.default
        }
        for name in keys if others else ():
            branches = " ".join(
                f"WHEN {rule_id} THEN {own[name]}" for rule_id, own in others.items()
            )
            keys[name] = f"CASE rid {branches} ELSE {keys[name]} END"
        return keys

    def _groups(
        self, relation: Relation, keys: Mapping[str, str], bins: comparisons.Histogram | None = None
    ) -> pd.DataFrame:
        """The number of rows ``n``, and a sum that changes with their probabilities, by key."""
        engine = self.join.sources.log.engine
        plain = [c for c in _GROUPED_BY if c in relation.columns]
        listed = ", ".join([*plain, *(f"{key} AS {name}" for name, key in keys.items())])
        last = list(self.scores.fields)[-1] if self.scores else None
        check = engine.floor(f"{last} * {DIGEST_STEPS}") if last else "0"
        names = ", ".join([*plain, *keys])
        rows = f"SELECT {listed}, {check} AS term{f', {bins.value} AS x' if bins else ''}"
        count = f"map_values(histogram(x, {bins.bounds}))" if bins else "COUNT(*)"
        sql = (
            f"SELECT {names}, {count} AS n, SUM(term) AS total "
            f"FROM ({rows} FROM ({relation.sql}) r) r GROUP BY {names}"
        )
        if bins:  # a row for each view that occurs, one of which carries the group's sum
            sql = (
                f"SELECT {names}, {bins.views}[nth] AS vw, CAST(one AS BIGINT) AS n, "
                f"CASE WHEN ROW_NUMBER() OVER (PARTITION BY {names}) = 1 THEN total END AS total "
                "FROM (SELECT *, unnest(n) AS one, generate_subscripts(n, 1) AS nth "
                f"FROM ({sql})) WHERE one > 0"
            )
        groups = engine.fetch(sql)
        groups = groups.assign(code=self.join.codes(groups))
        if "ch" in groups:
            self.join.check_chances(_kept(groups))
        return groups

    def _digests(self, groups: pd.DataFrame) -> dict[int, str]:
        once = groups[groups["dropped"] != REPEAT] if "dropped" in groups else groups
        numbers = once[["win", "code", "n", "total"]].astype(float).fillna(0)
        if "ch" in once:
            chances = once["ch"].astype(float).where(once["code"] >= 0, 0)
            numbers["total"] += numbers["n"] * (chances * DIGEST_STEPS).round()
        numbers["code"] = numbers["code"].clip(lower=UNKNOWN)  # the codes below last for one run
        parts = defaultdict(list)
        for window, *rest in (
            numbers.groupby(["win", "code"], as_index=False).sum().to_numpy().tolist()
        ):
            parts[int(window)].append(rest)
        return {window: short_hash(part) for window, part in parts.items()}

    def _logged(
        self, relation: Relation, default: Rule, rules: Callable[[str], Rule | None]
    ) -> dict[str, Rule]:
        if "rid" not in relation.columns:
            return {}
        remedy = "It must hold the rule_id of a prediction; rename it if it is something else."
        logged = {}
        for written in self._distinct(relation, "rid", MOST_RULE_IDS, "rule_id", remedy):
            rule_id = tidy(written).lower()
            rule = default if rule_id == default.rule_id else rules(rule_id) if rule_id else None
            if rule is not None and not _are_alike(rule, default):
                raise InputError(
                    f"Rows log the rule {rule_id}, which has other classes or scores than the "
                    f"rule in force. Audit them under another model name, using --where."
                )
            if rule is not None:
                logged[written] = rule
        return logged

    def _distinct(
        self, relation: Relation, alias: str, most: int, name: str, remedy: str
    ) -> list[str]:
        found = self.join.sources.log.engine.fetch(
            f"SELECT DISTINCT {alias} FROM ({relation.sql}) r WHERE {alias} IS NOT NULL", most + 1
        )
        if len(found) > most:
            raise InputError(
                f"Column {name!r} has over {most} different values, the limit. {remedy}"
            )
        return sorted(found[alias])


def _scored(scorer: Scorer, features: Features, rows: pd.DataFrame) -> Any:
    return scorer(features.of(rows))


def _are_alike(rule: Rule, other: Rule) -> bool:
    return (rule.classes, rule.own_scores) == (other.classes, other.own_scores)


def _lack_labels(groups: pd.DataFrame) -> bool:
    return bool((_kept(groups)["code"] == UNLABELLED).any())


def _kept(groups: pd.DataFrame) -> pd.DataFrame:
    return groups[groups["dropped"] == 0] if "dropped" in groups else groups


def _totals(groups: pd.DataFrame, column: str) -> dict[int, dict[Any, int]]:
    """Rows by window and by a column's value."""
    totals: dict[int, dict[Any, int]] = defaultdict(lambda: defaultdict(int))
    if column in groups:
        sums = groups.groupby(["win", column], as_index=False)["n"].sum()
        for window, value, rows in sums.itertuples(index=False):
            totals[window][tidy(value).lower() if column == "rid" else value] += int(rows)
    return totals
