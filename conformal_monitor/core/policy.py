"""Policies: what a deployment does with a region."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from conformal_monitor.core.errors import InputError
from conformal_monitor.core.formats import Json
from conformal_monitor.core.inputs import Bools, Label, find_class, listing, plain_label
from conformal_monitor.core.regions import BINARY_MEMBERSHIP, visible_region_of, visible_regions

NAMED_POLICIES = ("set_inclusion", "commit_reject", "set_exclusion")


@dataclass(frozen=True)
class Policy:
    """A map from a case's region to the classes that are reported for it.

    ``Policy("set_inclusion")`` reports the set, ``"commit_reject"`` only singletons, and
    ``"set_exclusion"`` the classes outside the set. The coverage promise is about set inclusion.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> y = rng.integers(2, size=4000)
    >>> p = rng.beta(2 + 3 * y, 5 - 3 * y)  # the probability of class 1
    >>> rule = cm.calibrate(p, y, alpha=0.02)
    >>> rule.predict([0.05, 0.5], policy=cm.Policy("commit_reject")).policy_set.tolist()
    [[0], []]
    """

    name: str = "set_inclusion"
    outputs: tuple[tuple[str, tuple[Label, ...]], ...] = ()

    def __post_init__(self) -> None:
        if self.name not in (*NAMED_POLICIES, "custom"):
            raise InputError(
                f"Unknown policy {self.name!r}. Use one of {listing(NAMED_POLICIES)}, "
                "or map regions to classes with Policy.from_map."
            )

    @classmethod
    def from_map(cls, outputs: Mapping[str, Iterable[Label]]) -> Self:
        """Report the listed classes in each named region, and nothing in the others."""
        for region, labels in outputs.items():
            if isinstance(labels, str) or not isinstance(labels, Iterable):
                raise InputError(f"Region {region!r} must map to a list of classes: [{labels!r}].")
        pairs = ((region, tuple(map(plain_label, labels))) for region, labels in outputs.items())
        return cls("custom", tuple(pairs))

    @classmethod
    def commit_on(cls, regions: Iterable[str], label: Label) -> Self:
        """Commit to one class in the given regions, and abstain elsewhere."""
        named = [regions] if isinstance(regions, str) else regions
        return cls.from_map({region: [label] for region in named})

    def apply(self, membership: Bools, classes: Sequence[Label]) -> Bools:
        """Row x class: what is reported, given what is in the set."""
        if self.name == "set_inclusion":
            return membership
        if self.name == "set_exclusion":
            return ~membership
        if self.name == "commit_reject":
            return np.where(membership.sum(axis=1, keepdims=True) == 1, membership, False)
        return self._reported_by_region(classes)[visible_region_of(membership)]

    def on_table(self, classes: Sequence[Label]) -> tuple[Bools, Bools]:
        """Two region x class masks: the true class is reported; the class is reported alone.

        With more than two classes the pooled regions stand in as sets that have the same effect.
        """
        n_classes = len(classes)
        if n_classes == 2:
            examples = BINARY_MEMBERSHIP
        elif self.name == "set_exclusion":
            raise InputError(
                "With more than two classes the table does not record which classes a larger set "
                "leaves out, so set_exclusion has no KPIs. Use another policy."
            )
        else:
            pooled = np.repeat([[True], [True], [False]], n_classes, axis=1)
            examples = np.vstack([np.eye(n_classes, dtype=bool), pooled])
        reported = self.apply(examples, classes).copy()
        alone = reported & (reported.sum(axis=1, keepdims=True) == 1)
        return reported, alone

    def to_frame(self, classes: Sequence[Label] = (0, 1)) -> pd.DataFrame:
        """Region x class: whether the class is reported."""
        reported = self.on_table(classes)[0]
        if len(classes) > 2:
            reported = np.delete(reported, -2, axis=0)
        return pd.DataFrame(reported, index=list(visible_regions(classes)), columns=list(classes))

    def to_dict(self) -> Json:
        return {"name": self.name, "outputs": {r: list(labels) for r, labels in self.outputs}}

    @classmethod
    def from_dict(cls, stored: Json) -> Self:
        return (
            cls.from_map(stored["outputs"]) if stored["name"] == "custom" else cls(stored["name"])
        )

    def _reported_by_region(self, classes: Sequence[Label]) -> Bools:
        regions = visible_regions(classes)
        reported = np.zeros((len(regions), len(classes)), dtype=bool)
        for region, labels in self.outputs:
            if region not in regions:
                raise InputError(
                    f"The policy names the unknown region {region!r}. Use: {listing(regions)}."
                )
            for label in labels:
                reported[regions.index(region), find_class(label, classes, "The policy")] = True
        return reported


PolicyLike = Policy | str | Mapping[str, Iterable[Label]]


def resolve_policy(policy: PolicyLike) -> Policy:
    if isinstance(policy, Policy):
        return policy
    return Policy(policy.replace("-", "_")) if isinstance(policy, str) else Policy.from_map(policy)
