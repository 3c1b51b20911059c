"""KPIs: a mask over the table, divided by another."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from conformal_monitor.core.errors import InputError
from conformal_monitor.core.inputs import Bools, Ints, Label, find_class, listing
from conformal_monitor.core.policy import Policy, PolicyLike, resolve_policy
from conformal_monitor.core.regions import region_names

KPI_NAMES = ("coverage", "singleton", "hedge", "abstain", "deferral", "wrong_singleton", "purity")

Cell = tuple[str, Label]


@dataclass(frozen=True)
class KPI:
    """A rate that can be read off the table.

    Parameters
    ----------
    name
        ``coverage``, ``singleton``, ``hedge``, ``abstain``, ``deferral``, ``wrong_singleton``
        (each a share of all cases) or ``purity`` (the share of singletons that are right).
    label
        Among the cases of this true class; for purity, among the singletons that name it.
    policy
        Judge what this policy reports, rather than the set.
    joint
        Count the cases of ``label``, but as a share of all cases.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> y = rng.integers(2, size=4000)
    >>> p = rng.beta(2 + 3 * y, 5 - 3 * y)  # the probability of class 1
    >>> audit = cm.calibrate(p[:2000], y[:2000]).audit(p[2000:], y[2000:])
    >>> round(audit.rate(cm.KPI("purity", label=1)), 2)
    0.92
    """

    name: str
    label: Label | None = None
    policy: PolicyLike = "set_inclusion"
    joint: bool = False
    cells: tuple[Cell, ...] | None = None
    among: tuple[Cell, ...] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "policy", resolve_policy(self.policy))
        if self.cells is None and self.name not in KPI_NAMES:
            raise InputError(
                f"Unknown KPI {self.name!r}. Use one of {listing(KPI_NAMES)}, "
                "or define your own with KPI.from_cells."
            )

    @classmethod
    def from_cells(
        cls, name: str, cells: Iterable[Cell], among: Iterable[Cell] | None = None
    ) -> Self:
        """Your own KPI: the share of ``among`` (default: all cases) that lies in ``cells``.

        A cell is a pair (region, true class), such as ``("10", 1)``.
        """
        return cls(
            name,
            cells=tuple((region, label) for region, label in cells),
            among=None if among is None else tuple((region, label) for region, label in among),
        )

    @property
    def key(self) -> str:
        """The KPI as text, such as ``deferral`` or ``coverage:fraud``."""
        return self.name if self.label is None else f"{self.name}:{self.label}"

    def masks(self, classes: Sequence[Label]) -> tuple[Bools, Bools]:
        """The numerator's and the denominator's cells, region x class."""
        return _masks(self, tuple(classes), _spelling(classes))

    def count(self, classes: Sequence[Label], table: Ints) -> tuple[int, int]:
        count, total = self.add_up(classes, table)
        return int(count), int(total)

    def add_up(self, classes: Sequence[Label], table: NDArray[Any]) -> tuple[float, float]:
        """The numerator and the denominator in a table of counts, or of weights."""
        # With many classes, a mask for each of them would cost far more than the table does.
        if self.cells is not None:
            return self._add_up_cells(classes, table)
        if self.label is None:
            numerator, denominator = self.masks(classes)
            return float(table.sum(where=numerator)), float(table.sum(where=denominator))
        column = find_class(self.label, classes, f"KPI {self.name}")
        counted = self._overall.masks(classes)[0]
        if self.name != "purity":
            cases = table[:, column]
            return float(cases @ counted[:, column]), float((table if self.joint else cases).sum())
        naming_it = table[counted[:, column]]
        return float(naming_it[:, column].sum()), float((table if self.joint else naming_it).sum())

    def _add_up_cells(self, classes: Sequence[Label], table: NDArray[Any]) -> tuple[float, float]:
        numerator, among = _cell_places(self, tuple(classes), _spelling(classes))
        if self.joint or (among is None and self.label is None):
            total = table.sum()
        elif among is None:
            total = table[:, find_class(self.label, classes, f"KPI {self.name}")].sum()
        else:
            total = table.flat[among].sum()
        return float(table.flat[numerator].sum()), float(total)

    @cached_property
    def _overall(self) -> "KPI":
        return replace(self, label=None, joint=False)

    def __repr__(self) -> str:
        policy = resolve_policy(self.policy).name
        under = "" if policy == "set_inclusion" else f" under {policy}"
        return f"<KPI {self.key}{', joint' if self.joint else ''}{under}>"


def resolve_kpi(kpi: str | KPI, label: Label | None = None) -> KPI:
    """A KPI from itself, its name, or its key."""
    if isinstance(kpi, str):
        name, by_class, named_label = kpi.partition(":")
        kpi = KPI(name.replace(" ", "_").replace("-", "_"), named_label if by_class else None)
    return kpi if label is None else replace(kpi, label=label)


def standard_kpis(classes: Sequence[Label]) -> list[KPI]:
    """Every named KPI, overall and by class."""
    return [KPI(name, label) for name in KPI_NAMES for label in (None, *classes)]


def cell_kpi(region: str, label: Label) -> KPI:
    """One cell's share of all cases."""
    return KPI(f"cell {region}", label, joint=True, cells=((region, label),))


def _spelling(classes: Sequence[Label]) -> str:
    """Keeps classes (0, 1) and (False, True) apart in a cache."""
    return repr(classes[:2])


@lru_cache(maxsize=128)
def _masks(kpi: KPI, classes: tuple[Label, ...], _spelled: str) -> tuple[Bools, Bools]:
    everything = np.ones((len(region_names(classes)), len(classes)), dtype=bool)
    index = None if kpi.label is None else find_class(kpi.label, classes, f"KPI {kpi.name}")
    of_class = everything if index is None else everything & (np.arange(len(classes)) == index)
    if kpi.cells is not None:
        numerator, denominator = ~everything, everything.copy()
        counted, among = _cell_places(kpi, classes, _spelled)
        numerator.flat[counted] = True
        if among is not None:
            denominator = ~everything
            denominator.flat[among] = True
    else:
        numerator, denominator = _named_masks(kpi.name, resolve_policy(kpi.policy), classes, index)
    if kpi.joint:
        return numerator & of_class, everything
    if kpi.name == "purity" and kpi.cells is None:
        return numerator, denominator
    return numerator & of_class, denominator & of_class


def _named_masks(
    name: str, policy: Policy, classes: tuple[Label, ...], index: int | None
) -> tuple[Bools, Bools]:
    reported, alone = policy.on_table(classes)
    everything = np.ones_like(reported)
    singleton = everything & alone.any(axis=1, keepdims=True)
    abstain = everything & ~reported.any(axis=1, keepdims=True)
    if name == "purity":
        named = singleton if index is None else everything & alone[:, [index]]
        return alone & named, named
    if len(classes) > 2 and policy.name == "set_inclusion":
        reported[region_names(classes).index("several, missed")] = False
    numerators = {
        "coverage": reported,
        "singleton": singleton,
        "hedge": ~singleton & ~abstain,
        "abstain": abstain,
        "deferral": ~singleton,
        "wrong_singleton": singleton & ~alone,
    }
    return numerators[name], everything


@lru_cache(maxsize=1024)
def _cell_places(kpi: KPI, classes: tuple[Label, ...], _spelled: str) -> tuple[Ints, Ints | None]:
    """Where a KPI's own ``cells`` and ``among`` lie in the flattened table."""
    rows = _region_rows(classes, _spelled)

    def places(cells: Sequence[Cell]) -> Ints:
        if unknown := [region for region, _ in cells if region not in rows]:
            raise InputError(
                f"KPI {kpi.name!r} names the unknown region {unknown[0]!r}. Use: {listing(rows)}."
            )
        labels = {label for _, label in cells}
        columns = {label: find_class(label, classes, f"KPI {kpi.name!r}") for label in labels}
        found = {rows[region] * len(classes) + columns[label] for region, label in cells}
        return np.array(sorted(found), np.int64)

    counted, among = places(kpi.cells or ()), None if kpi.among is None else places(kpi.among)
    if among is not None and not np.isin(counted, among).all():
        raise InputError(f"KPI {kpi.name!r} counts cells outside `among`. Add them to it.")
    if kpi.label is None:
        return counted, among
    column = find_class(kpi.label, classes, f"KPI {kpi.name}")
    if among is not None:
        among = among[among % len(classes) == column]
    return counted[counted % len(classes) == column], among


@lru_cache(maxsize=8)
def _region_rows(classes: tuple[Label, ...], _spelled: str) -> dict[str, int]:
    return {region: row for row, region in enumerate(region_names(classes))}
