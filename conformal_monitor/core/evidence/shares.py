"""Following shares of a window's rows, with whole windows as the unit. They only give notices."""

from collections.abc import Callable

import numpy as np

from conformal_monitor.core.counts import Counts
from conformal_monitor.core.evidence.series import ChangeTest, Reading, Scale, Series
from conformal_monitor.core.inputs import Floats, Ints
from conformal_monitor.core.unit import Reference


class SharesTest(ChangeTest):
    """The means of ``values`` (figure x cell) over the cells in which ``tally`` counts rows.

    Values that are never negative count as rates of events. ``shares`` is the cells' usual law.
    """

    def __init__(
        self,
        reference: Reference,
        tally: Callable[[Counts], Ints],
        values: Floats,
        shares: Floats,
        weights: Floats,
    ) -> None:
        self._tally, self._values = tally, values
        means = values @ shares
        variances = np.maximum(values**2 @ shares - means**2, 1e-6)
        counted = np.asarray((values >= 0).all(axis=1))
        variances = np.where(counted, variances / np.maximum(means, 1e-6), variances)
        series = Series.after(reference, Scale(variances, np.ones(len(means)), counted), self.read)
        super().__init__(series, np.tile(weights / weights.sum() / 2, (2, 1)))

    def read(self, counts: Counts) -> Reading:
        rows = self._tally(counts)
        means = self._values @ rows / max(rows.sum(), 1)
        return Reading(means, np.full(len(means), float(rows.sum())))

    def start_again(self) -> None:
        """Take the windows since the change as the new normal."""
        self.series.forget_before(self.leader.onset)
