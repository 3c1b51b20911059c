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
        # The text keeps classes (0, 1) and (False, True) apart in the cache.
        return _masks(self, tuple(classes), repr(classes))

    def count(self, classes: Sequence[Label], table: Ints) -> tuple[int, int]:
        count, total = self.add_up(classes, table)
        return int(count), int(total)

    def add_up(self, classes: Sequence[Label], table: NDArray[Any]) -> tuple[float, float]:
        """The numerator and the denominator in a table of counts, or of weights."""
        if self._whole is not None:
            # One column will do, where a mask for each of many classes would fill the memory.
            column = find_class(self.label, classes, f"KPI {self.name}")
            cases = table[:, column]
            return float(cases @ self._whole.masks(classes)[0][:, column]), float(cases.sum())
        numerator, denominator = self.masks(classes)
        return float(np.vdot(table, numerator)), float(np.vdot(table, denominator))

    @cached_property
    def _whole(self) -> "KPI | None":
        """The overall KPI, if this is that one among the cases of a class."""
        other = self.label is None or self.joint or self.cells is not None or self.name == "purity"
        return None if other else replace(self, label=None)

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


@lru_cache(maxsize=1024)
def _masks(kpi: KPI, classes: tuple[Label, ...], _spelling: str) -> tuple[Bools, Bools]:
    everything = np.ones((len(region_names(classes)), len(classes)), dtype=bool)
    index = None if kpi.label is None else find_class(kpi.label, classes, f"KPI {kpi.name}")
    of_class = everything if index is None else everything & (np.arange(len(classes)) == index)
    if kpi.cells is not None:
        numerator = _cell_mask(kpi.cells, classes, kpi.name)
        denominator = everything if kpi.among is None else _cell_mask(kpi.among, classes, kpi.name)
        if (numerator & ~denominator).any():
            raise InputError(f"KPI {kpi.name!r} counts cells outside `among`. Add them to it.")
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


def _cell_mask(cells: Iterable[Cell], classes: Sequence[Label], name: str) -> Bools:
    regions = region_names(classes)
    mask = np.zeros((len(regions), len(classes)), dtype=bool)
    for region, label in cells:
        if region not in regions:
            raise InputError(
                f"KPI {name!r} names the unknown region {region!r}. Use: {listing(regions)}."
            )
        mask[regions.index(region), find_class(label, classes, f"KPI {name!r}")] = True
    return mask
