"""Three published ways to move a threshold online, each run for one class at a time.

They were made for one case at a time. Labels here come a window at a time, so each takes one step
for a window's mean miss, or a bounded sum of steps.
"""

import numpy as np

ALPHA = 0.1


def _quantile(scores, level):
    return np.inf if level <= 0 else np.quantile(scores, 1 - min(level, 1), method="higher")


class Aci:
    """Adaptive conformal inference (Gibbs and Candès, 2021), on a reference's worth of cases."""

    STEPS = (0.001, 0.005, 0.02)

    def __init__(self, scores, step):
        self.scores, self.step, self.level = scores, step, ALPHA
        self.threshold = _quantile(scores, ALPHA)

    def update(self, scores, missed):
        self.scores = np.append(self.scores, scores)[-len(self.scores) :]
        # One step for a whole window must not be so long that the level oscillates.
        self.level += min(self.step, 0.5 / len(missed)) * (ALPHA - missed).sum()
        self.threshold = _quantile(self.scores, self.level)


class Pid:
    """Conformal PID (Angelopoulos, Candès and Tibshirani, 2023), without a scorecaster."""

    STEPS = (0.1, 0.5, 1.0)
    _SATURATION = 0.5

    def __init__(self, scores, step):
        self.scores, self.step, self.cases, self.excess = scores, step, 0, 0.0
        self.threshold = self.tracked = _quantile(scores, ALPHA)

    def update(self, scores, missed):
        self.scores = np.append(self.scores, scores)[-len(self.scores) :]
        self.cases, self.excess = self.cases + len(missed), self.excess + (missed - ALPHA).sum()
        scale = np.ptp(self.scores)
        self.tracked += self.step * scale * (missed.mean() - ALPHA)
        angle = self.excess * np.log(self.cases + 1) / ((self.cases + 1) * self._SATURATION)
        integral = scale * np.tan(angle) if abs(angle) < np.pi / 2 else np.sign(angle) * np.inf
        self.threshold = self.tracked + integral


class Decaying:
    """Decaying steps (Angelopoulos, Barber and Bates, 2024), with their exponent of 0.6."""

    STEPS = (0.3, 1.0, 3.0)

    def __init__(self, scores, step):
        self.threshold, self.step, self.steps = _quantile(scores, ALPHA), step, 0

    def update(self, scores, missed):
        self.steps += 1
        self.threshold += self.step * self.steps**-0.6 * (missed.mean() - ALPHA)


def run(method, step, rows, reference, window, delay):
    """The worst class's coverage, and deferral. Labels come ``delay`` windows late."""
    classes = range(len(rows.classes))
    trackers = [
        method(rows.scores[:reference][rows.codes[:reference] == c, c], step) for c in classes
    ]
    spans = [slice(at, at + window) for at in range(reference, len(rows) - window + 1, window)]
    sets = []
    for now, span in enumerate(spans):
        sets.append(rows.scores[span] <= np.array([t.threshold for t in trackers]) + 1e-12)
        if now >= delay:
            scores, codes = rows.scores[spans[now - delay]], rows.codes[spans[now - delay]]
            for c in np.unique(codes):
                trackers[c].update(scores[codes == c, c], ~sets[now - delay][codes == c, c])
    member = np.concatenate(sets)
    y = rows.codes[reference:][: len(member)]
    return min(member[y == c, c].mean() for c in classes), (member.sum(axis=1) != 1).mean()
