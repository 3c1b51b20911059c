"""The drift test with whole windows as the unit."""

from dataclasses import replace
from typing import Self

import numpy as np

from conformal_monitor.core.counts import Counts
from conformal_monitor.core.evidence.figures import Figures
from conformal_monitor.core.evidence.series import ChangeTest, Series
from conformal_monitor.core.evidence.wealth import decode, encode
from conformal_monitor.core.formats import Json
from conformal_monitor.core.unit import Reference

_KEPT_FOR_A_SEGMENT = 96


class WindowDrift:
    """Are the latest windows like the earlier ones? A segment starts without the reference."""

    def __init__(self, figures: Figures, series: Series) -> None:
        self.figures = figures
        self._test = ChangeTest(series, figures.weights)
        self._inherited_scores = False

    @classmethod
    def of_all_rows(cls, reference: Reference) -> Self:
        figures = Figures.of(reference.audit.rule)
        return cls(figures, Series.after(reference, figures.scale, figures.read))

    @classmethod
    def of_segment(cls, figures: Figures, reference: Reference) -> Self:
        return cls(figures, Series(figures.scale, reference.per_day, _KEPT_FOR_A_SEGMENT))

    @property
    def log_wealth(self) -> float:
        return self._test.log_wealth

    def update(self, counts: Counts, window: int, step: int, share: float, seed: object) -> None:
        self._test.update(self.figures.read(counts), window, step, share)

    def explain(self) -> tuple[int, str]:
        """The onset, and what was seen as a clause."""
        change, classes = self._test.leader, self.figures.rule.classes
        stream, position = divmod(change.figure, len(self.figures.aspects))
        aspect = self.figures.aspects[position]
        direction = aspect.fall if aspect.fall and change.mean < change.level else aspect.rise
        whom = f"class {classes[stream]}" if stream < len(classes) else "the classes as a whole"
        now, before = change.mean, change.level
        seen = aspect.wording.format(
            now=now, before=before, move=abs(now - before), luck=change.spread
        )
        return change.onset, (
            f"the model {direction.change} {whom} since window {change.onset}: {seen}"
        )

    def inherit(self, earlier: "WindowDrift", steps: int, *, evidence: bool) -> None:
        """Learn how windows vary. With ``evidence``, go on with the figures that mean the same."""
        series = self._test.series
        series.learn_from(earlier._test.series)
        if evidence:
            self.figures, same = self.figures.continuing(earlier.figures)
            self._inherited_scores = True
            series.scale = self.figures.scale
            series.continue_from(earlier._test.series, np.array([same, same]))
            self._test.head_start[same] = earlier._test.head_start[same] + steps

    def state(self) -> Json:
        scores = {"scores": encode(self.figures.scores, "<f8")} if self._inherited_scores else {}
        return self._test.state() | scores

    def restore(self, state: Json) -> None:
        self._test.restore(state)
        if "scores" in state:
            scores = decode(state["scores"], "<f8").reshape(self.figures.scores.shape)
            self.figures, self._inherited_scores = replace(self.figures, scores=scores), True
            self._test.series.scale = self.figures.scale
