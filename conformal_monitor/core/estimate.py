"""What a window's figures will probably be, once the rows that wait for a label have one.

Each class is taken against the rest, standing by standing (see ``Binning.standings``). A waiting
row is of the class with a chance that comes from, in this order:

1. the labels that came for such rows at later ages (Aalen and Johansen's estimator);
2. for rows that would still be waiting after that, the class's usual share of the standing, less
   what has already come. If the labels so far look like a fair sample, they correct that share.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from conformal_monitor.core.audit import Audit
from conformal_monitor.core.binning import OTHER, OWN, ROLES, WAITING, LineBinning
from conformal_monitor.core.counts import Counts
from conformal_monitor.core.evidence.wealth import decode, encode
from conformal_monitor.core.formats import Json
from conformal_monitor.core.inputs import Bools, Floats, Ints, Label
from conformal_monitor.core.mix_shift import Shares, shares_under_new_mix
from conformal_monitor.core.rule import Rule
from conformal_monitor.core.wording import counted, percent, shortened

ASSUMPTION = (
    "Estimates assume that a score still means what it meant when labels last came, so they "
    "cannot see a change in that until labels arrive. They never raise an alert."
)

# Ages, in windows, at which a new span of ages starts.
_AGES = np.array([0, 1, 2, 3, 5, 8, 12, 18, 27, 40, 60, 90, 135, 200, 300, 450])
_HALF_LIFE = 13  # windows
_MOST_CLASSES_WITH_AGES = 20
_PRIOR_ROWS = 2  # what the model's own probability is worth in a standing
_MOST_USUAL_ROWS = 100  # what the past is worth in a standing against new labels, however long
_Z = 1.96


@dataclass(frozen=True)
class Estimate:
    """A window's rates over all of its rows, with and without a label. Never an observation.

    ``accuracy`` is that of ``prediction``. ``ranges`` has a 95% range for each, under the keys
    ``coverage:<class>``, ``wrong_singleton`` and ``accuracy``. A class that is not expected to
    have a case has no coverage.
    """

    coverage: dict[Label, float | None]
    wrong_singleton: float
    accuracy: float
    ranges: dict[str, tuple[float, float]]
    unlabelled: int

    @property
    def rates(self) -> dict[str, float | None]:
        """The rates under the keys of ``ranges``."""
        by_class = {f"coverage:{label}": rate for label, rate in self.coverage.items()}
        return by_class | {"wrong_singleton": self.wrong_singleton, "accuracy": self.accuracy}

    def sentence(self, window: int) -> str:
        def figure(key: str) -> str:
            return "{} ({} to {})".format(*map(percent, (self.rates[key], *self.ranges[key])))

        known = {label: rate for label, rate in self.coverage.items() if rate is not None}
        clauses = [f"accuracy {figure('accuracy')}"]
        if known:
            lowest = min(known, key=known.__getitem__)
            coverage = figure(f"coverage:{lowest}")
            clauses.append(f"lowest coverage {coverage}, of class {shortened(lowest, 40)}")
        rows = counted(self.unlabelled, "unlabelled row")
        return f"Window {window} with its {rows}: {', '.join(clauses)}."

    def to_dict(self) -> Json:
        coverage = {str(label): rate for label, rate in self.coverage.items()}
        ranges = {key: list(ends) for key, ends in self.ranges.items()}
        return asdict(self) | {"coverage": coverage, "ranges": ranges}

    @classmethod
    def from_dict(cls, stored: Json, classes: Sequence[Label]) -> Self:
        coverage = {label: stored["coverage"][str(label)] for label in classes}
        ranges = {key: (low, high) for key, (low, high) in stored["ranges"].items()}
        rates = stored["wrong_singleton"], stored["accuracy"]
        return cls(coverage, *rates, ranges, stored["unlabelled"])


class Aged(NamedTuple):
    """A window's counts, with their standings, so many windows after its end."""

    counts: Counts
    age: int


class Estimator:
    """Learns from the labels as they come, and forgets slowly. Its state has a fixed size."""

    def __init__(self, audit: Audit, state: Json | None = None) -> None:
        self._rule = rule = audit.rule
        shape = len(rule.classes), ROLES * rule.binning.n_bins
        reference = [c for c in (rule.calibration_counts, audit.counts) if c is not None]
        self._reference = np.zeros((*shape, 2))
        for counts in reference:
            if counts.standings is not None:
                self._reference += counts.standings[..., :WAITING]
        spans = len(_AGES) if len(rule.classes) <= _MOST_CLASSES_WITH_AGES else 0
        self._recent = np.zeros((*shape, 2), np.float32)
        # By span of ages: the labels that came (own class, other), and the rows that waited.
        self._came = np.zeros((spans, *shape, 3), np.float32)
        self._oldest = 0
        # Rows that resemble their neighbours, as calibration found them, vary this much more.
        self._clumping = np.array(
            [max(own.n / (own.effective_n or own.n or 1), 1) for own in rule.by_class]
            if rule.calibration_counts.weights is None
            else np.ones(len(rule.classes))
        )
        self._mixed: dict[bytes, Shares] = {}  # until ``_recent`` changes
        if state is not None:
            self._recent = decode(state["recent"], "<f4").reshape(self._recent.shape)
            self._came = decode(state["came"], "<f4").reshape(self._came.shape)
            self._oldest = state["oldest"]

    def state(self) -> Json:
        arrays = {"recent": encode(self._recent, "<f4"), "came": encode(self._came, "<f4")}
        return arrays | {"oldest": self._oldest}

    def pass_windows(self, windows: int) -> None:
        self._came *= 0.5 ** (windows / _HALF_LIFE)

    def learn_mature(self, counts: Counts) -> None:
        """Take in a window whose labels are complete, or a fair sample."""
        if counts.standings is not None:
            self._mixed = {}
            self._recent *= 0.5 ** (1 / _HALF_LIFE)
            self._recent += counts.standings[..., :WAITING]

    def learn_change(self, before: Aged, now: Aged) -> None:
        """Take in the labels that came between two looks at a window."""
        old, new = before.counts.standings, now.counts.standings
        if old is None or new is None or not len(self._came):
            return
        self._came[_span(max(now.age, 1)), ..., :WAITING] += np.maximum(new - old, 0)[..., :WAITING]
        for age in range(before.age + 1, now.age + 1):
            self._came[_span(age), ..., WAITING] += old[..., WAITING]
        self._oldest = max(self._oldest, now.age)

    def learn_lags(self, window: Aged, lags: Mapping[int, Ints], fade: float = 1) -> None:
        """Take in the past of a window that is seen for the first time, from its labels' times."""
        standings = window.counts.standings
        if standings is None or not len(self._came) or not window.age:
            return
        came = np.zeros((window.age + 1, *self._recent.shape))
        for lag, labels in lags.items():
            came[min(lag, window.age)] += labels
        waited = standings[..., WAITING] + came.sum(axis=3)[::-1].cumsum(axis=0)[::-1]
        ages = np.arange(1, window.age + 1)
        faded = fade * 0.5 ** ((window.age - ages) / _HALF_LIFE)
        seen = np.concatenate([came, waited[..., None]], axis=3)[1:] * faded[:, None, None, None]
        np.add.at(self._came, _span(ages), seen)
        self._oldest = max(self._oldest, window.age)

    def estimate(
        self, wanted: Sequence[Aged], waiting: Sequence[Aged] = (), fair: bool = False
    ) -> list[Estimate | None]:
        """Estimates for the ``wanted`` windows; None for one that has all of its labels.

        ``waiting`` are all windows whose labels are still coming, by default the wanted ones, and
        ``fair`` says whether their labels so far look like a random part of all.
        """
        usual, support = self._usual()
        to_come, context = self._to_come(), waiting or wanted

        def assuming(base_of: Callable[[Ints], Shares]) -> Iterator[Estimate | None]:
            shift, more = _correction(context, base_of, support, to_come, fair)
            for counts, age in wanted:
                if counts.standings is None or counts.labelled == counts.rows:
                    yield None
                    continue
                own, left = to_come[min(age, len(to_come) - 1)]
                base, doubt = base_of(counts.standings)
                share = np.clip(own + left * np.clip(base + shift, 0, 1), 0, 1)
                doubt = left * doubt * support / (support + more)
                yield self._rates(counts, share, support + more, doubt)

        # New inputs could give any scores at all, so the ranges allow for the usual shares too.
        likeliest = assuming(lambda table: self._for_class_mix(table, usual))
        others = assuming(lambda _: Shares.exactly(usual))
        pairs = zip(likeliest, others, strict=True)
        return [own and other and _widened(own, other) for own, other in pairs]

    def _usual(self) -> tuple[Floats, Floats]:
        """Each class's share of each standing, and the rows that it rests on."""
        share, support = _own_probability(self._rule), np.array(float(_PRIOR_ROWS))
        for labels, most in ((self._reference, _PRIOR_ROWS), (self._recent, _MOST_USUAL_ROWS)):
            past, rows = np.minimum(support, most), labels.sum(axis=2)
            share = (labels[..., OWN] + past * share) / (rows + past)
            support = np.maximum(support, rows + past)
        return share, support

    def _to_come(self) -> Floats:
        """By age: the shares of waiting rows that will get the class, and no label that we know."""
        shares = np.zeros((self._oldest + 1, 2, *self._recent.shape[:2]))
        shares[-1, 1] = 1
        came = self._came[..., :WAITING]
        hazards = came / (np.maximum(self._came[..., WAITING], came.sum(axis=3)) + 0.1)[..., None]
        for age in range(self._oldest, 0, -1):
            hazard = hazards[_span(age)]
            shares[age - 1] = shares[age] * (1 - hazard.sum(axis=2))
            shares[age - 1, 0] += hazard[..., OWN]
        return shares

    def _for_class_mix(self, table: Ints, usual: Floats) -> Shares:
        """``usual``, moved to the class mix that the standings suggest."""
        rows, past = table.sum(axis=2), self._reference.sum(axis=2) + self._recent.sum(axis=2)
        if not past.any():
            return Shares.exactly(usual)
        if (key := rows.tobytes()) not in self._mixed:
            self._mixed[key] = shares_under_new_mix(rows, past, usual)
        return self._mixed[key]

    def _rates(self, counts: Counts, share: Floats, support: Floats, doubt: Floats) -> Estimate:
        """``doubt`` is a deviation by which all of a class's shares may be off together."""
        table = counts.standings
        assert table is not None
        waiting, rows, rule = table[..., WAITING], int(table[0].sum()), self._rule
        cases = table[..., OWN] + waiting * share
        variance = waiting * share * (1 - share) * (1 + waiting / support)
        variance *= self._clumping[:, None]
        role = np.repeat(np.arange(ROLES), rule.binning.n_bins)
        covered, totals = np.tile(rule.binning.covered, ROLES), cases.sum(axis=1)
        coverage = (cases * covered).sum(axis=1) / np.maximum(totals, 1e-9)

        def variances(effect: Floats | Bools) -> Floats:
            """By class, of a sum to which each case adds its standing's ``effect``."""
            together = (waiting * doubt * effect).sum(axis=1)
            return np.asarray((variance * effect**2).sum(axis=1) + together**2)

        spread = np.sqrt(variances(covered - coverage[:, None]))
        wrong = (table.sum(axis=2) - cases)[:, role == 2].sum() / rows
        right = cases[:, role > 0].sum() / rows
        expected = [at for at, total in enumerate(totals) if total >= 0.5]
        ranges = {
            f"coverage:{rule.classes[at]}": _range(coverage[at], spread[at] / totals[at])
            for at in expected
        }
        ranges["wrong_singleton"] = _range(wrong, np.sqrt(variances(role == 2).sum()) / rows)
        ranges["accuracy"] = _range(right, np.sqrt(variances(role > 0).sum()) / rows)
        by_class: dict[Label, float | None] = dict.fromkeys(rule.classes)
        by_class |= {rule.classes[at]: _rounded(coverage[at]) for at in expected}
        unlabelled = counts.rows - counts.labelled
        return Estimate(by_class, _rounded(wrong), _rounded(right), ranges, unlabelled)


def _correction(
    windows: Sequence[Aged],
    base_of: Callable[[Ints], Shares],
    support: Floats,
    to_come: Floats,
    fair: bool,
) -> tuple[Floats, Floats]:
    """How far the last rows to be labelled differ from their base, and new rows of support."""
    known = [(c.standings, age) for c, age in windows if c.standings is not None and c.labelled]
    known = sorted(known, key=lambda pair: pair[1])[: 2 * _HALF_LIFE]
    if not known:
        return np.zeros_like(support), np.zeros_like(support)
    tables, ages = np.array([table for table, _ in known]), np.array([age for _, age in known])
    own, left = to_come[np.minimum(ages, len(to_come) - 1)].swapaxes(0, 1)
    left = left * tables[..., WAITING]
    bases = np.array([base_of(table).expected for table in tables])
    placed = tables.sum(axis=3) - left
    surplus = tables[..., OWN] + own * tables[..., WAITING] - bases * placed
    weights = 0.5 ** ((ages - ages.min()) / (_HALF_LIFE / 4))[:, None, None]
    if fair:
        labels = (weights * (tables[..., OWN] + tables[..., OTHER])).sum(axis=0)
        worth = np.minimum(support, _MOST_USUAL_ROWS / 4)
        return (weights * surplus).sum(axis=0) / ((weights * placed).sum(axis=0) + worth), labels
    # Early labels took more than their share of the class, so the late ones have less.
    weights = weights * left / np.maximum(tables.sum(axis=3), 1)
    late = (weights * left).sum(axis=0)
    doubt = (weights * placed).sum(axis=0) * _PRIOR_ROWS / np.maximum(support, _PRIOR_ROWS)
    shift = -(weights * surplus).sum(axis=0) / np.maximum(late + doubt, 1e-9)
    return shift, np.zeros_like(support)


def _widened(estimate: Estimate, other: Estimate) -> Estimate:
    ends = {key: (*own, *other.ranges.get(key, ())) for key, own in estimate.ranges.items()}
    return replace(estimate, ranges={key: (min(own), max(own)) for key, own in ends.items()})


def _span(ages: int | Ints) -> Ints:
    return np.asarray(np.searchsorted(_AGES, ages, "right") - 1)


def _rounded(rate: float) -> float:
    return round(min(max(float(rate), 0), 1), 6)


def _range(rate: float, deviation: float) -> tuple[float, float]:
    return _rounded(rate - _Z * deviation), _rounded(rate + _Z * deviation)


def _own_probability(rule: Rule) -> Floats:
    """Class x standing: what the model itself says, for standings that the reference lacks."""
    binning, n_classes = rule.binning, len(rule.classes)
    shape = n_classes, binning.n_bins
    if rule.own_scores:
        return np.repeat([[0.5 / n_classes, 0.5, 0.9]], binning.n_bins, axis=1).repeat(n_classes, 0)
    low, high = np.ones(shape), np.zeros(shape)
    for at in range(n_classes):
        if isinstance(binning, LineBinning):
            ends = np.clip([0, *binning.cuts, 1], 0, 1)
            ends, bins = (ends if at else 1 - ends), binning.view_bins[at]
        else:
            ends = 1 - np.clip([0, *binning.class_cuts[at], 1], 0, 1)
            bins = np.arange(len(ends) - 1)
        np.minimum.at(low[at], bins, np.minimum(ends[:-1], ends[1:]))
        np.maximum.at(high[at], bins, np.maximum(ends[:-1], ends[1:]))
    # A bin that holds one half is parted there by the role.
    parts = [(low, np.clip(0.5, low, high)), (np.clip(1 / n_classes, low, high), high), (low, high)]
    middles = [
        (np.sqrt(a) + np.sqrt(b)) / (np.sqrt(1 - a) + np.sqrt(1 - b) + 1e-9) for a, b in parts
    ]
    return np.hstack([odds**2 / (1 + odds**2) for odds in middles])
