"""Asking the base model how it knows the features that a file or table cannot type.

A CSV does not say whether 10001 is a number or a zip code, nor whether NA is a gap or a region. A
model that was fitted on the one treats the other as it treats any value that it has never seen.
No label is looked at, so the choice takes nothing from the rows' worth for calibration.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from conformal_monitor.core.errors import InputError
from conformal_monitor.data.parsing.features import Values

Choice = dict[str, str]  # a reading's description, by column

_TRIAL_ROWS = 300
_MOST_VALUES = 100
_CONTEXTS = 3
_MOST_TRIED_SINGLY = 32
_UNSEEN = 987_654_321
_SAME = 1e-6


class ReadingChooser:
    """``readings`` has, for each column that is in doubt, all that it may mean."""

    def __init__(
        self,
        features: pd.DataFrame,
        readings: Mapping[str, Mapping[str, Values]],
        score: Callable[[pd.DataFrame], NDArray[Any]],
    ) -> None:
        self._features, self._readings, self._score = features, readings, score
        self._trial = np.unique(np.linspace(0, len(features) - 1, _TRIAL_ROWS).astype(int))
        self.notices: list[str] = []

    def chosen(self) -> pd.DataFrame:
        """The features in the readings that the model knows best, and else in the likeliest."""
        likeliest = {name: next(iter(own)) for name, own in self._readings.items()}
        starts = (likeliest | change for change in self._changes())
        choice = next((c for c in starts if self._scored(c, self._trial) is not None), None)
        if choice is None:
            return self._frame(likeliest)  # scoring it again gives the model's own complaint
        plain = [name for name, own in self._readings.items() if _is_plain_number(own)]
        numbers = [name for name in plain if choice[name] == likeliest[name]]
        doubtful = [name for name in choice if name not in numbers]
        for name in [*doubtful, *self._differing_as_text(choice, numbers)]:
            choice[name] = self._best(name, choice)
        return self._frame(choice)

    def _changes(self) -> Iterator[Choice]:
        """Departures from the likeliest readings, for a model that cannot score those at all."""
        yield {}
        by_description: dict[str, Choice] = {}
        for name, own in self._readings.items():
            for description in list(own)[1:]:
                by_description.setdefault(description, {})[name] = description
        groups = list(by_description.values())
        yield from groups
        yield from (first | second for first, second in combinations(groups, 2))
        singles = [{n: d} for group in groups if len(group) > 1 for n, d in group.items()]
        if len(singles) <= _MOST_TRIED_SINGLY:
            yield from singles
            yield from (first | second for first, second in combinations(singles, 2))

    def _differing_as_text(self, choice: Choice, names: Sequence[str]) -> list[str]:
        """Those of very many columns of numbers whose reading matters, found by halving."""
        if not names:
            return []
        as_text = self._scored(choice | dict.fromkeys(names, "as text"), self._trial)
        if as_text is None and len(names) > _MOST_TRIED_SINGLY:
            return []
        if _are_same(as_text, self._scored(choice, self._trial)):
            return []
        if len(names) == 1:
            return [*names] if as_text is not None else []
        halves = names[: len(names) // 2], names[len(names) // 2 :]
        return [name for half in halves for name in self._differing_as_text(choice, half)]

    def _best(self, name: str, choice: Choice) -> str:
        rows = _row_of_each_value(self._readings[name])
        tried: list[tuple[str, NDArray[Any], int]] = []
        for description, values in self._readings[name].items():
            scores = self._in_contexts(choice, name, values.iloc[rows])
            if scores is not None and not any(_are_same(scores, own) for _, own, _ in tried):
                tried.append((description, scores, self._known(choice, name, values, scores)))
        if not tried:
            return choice[name]
        most = max(known for _, _, known in tried)
        best, *rivals = (description for description, _, known in tried if known == most)
        if rivals:
            self.notices.append(
                f"The feature {name!r} was read {best}. The base model would score it otherwise "
                f"if read {rivals[0]}. If that is how it was fitted, register from a pandas frame."
            )
        return best

    def _known(self, choice: Choice, name: str, values: Values, scores: NDArray[Any]) -> int:
        """How many of the values the model scores otherwise than one that it has never seen."""
        is_text = pd.api.types.infer_dtype(values) == "string"
        unseen = None
        if is_text or values.dtype.kind in "iuf":
            value = str(_UNSEEN) if is_text else _UNSEEN
            unseen = self._in_contexts(choice, name, pd.Series([value], dtype=values.dtype))
        if unseen is None:
            return len(scores) if np.ptp(scores, axis=0).max() > _SAME else 0
        return int((np.abs(scores - unseen).max(axis=1) > _SAME).sum())

    def _in_contexts(self, choice: Choice, name: str, values: Values) -> NDArray[Any] | None:
        """A row of scores for each value, put in turn into the same few rows."""
        contexts = np.resize(self._trial[:: max(len(self._trial) // _CONTEXTS, 1)], _CONTEXTS)
        frame = self._frame(choice, np.tile(contexts, len(values)))
        # Series.repeat would turn None into NaN.
        frame[name] = values.iloc[np.arange(len(frame)) // _CONTEXTS].reset_index(drop=True)
        scores = self._attempt(frame)
        return None if scores is None else scores.reshape(len(values), -1)

    def _scored(self, choice: Choice, rows: NDArray[Any]) -> NDArray[Any] | None:
        return self._attempt(self._frame(choice, rows))

    def _attempt(self, frame: pd.DataFrame) -> NDArray[Any] | None:
        try:
            return self._score(frame)
        except InputError:
            return None  # which is the model's answer to this reading

    def _frame(self, choice: Choice, rows: Any = slice(None)) -> pd.DataFrame:
        columns = {
            name: self._readings[name][choice[name]] if name in choice else self._features[name]
            for name in self._features.columns
        }
        return pd.DataFrame({n: c.iloc[rows].reset_index(drop=True) for n, c in columns.items()})


def _is_plain_number(readings: Mapping[str, Values]) -> bool:
    return next(iter(readings)) == "as numbers" and "as text" in readings


def _row_of_each_value(readings: Mapping[str, Values]) -> NDArray[Any]:
    """The first rows of the commonest values, and of all that some reading takes for a gap."""
    written = readings["as text"].reset_index(drop=True)
    codes = pd.factorize(written, use_na_sentinel=False)[0]
    _, firsts, counts = np.unique(codes, return_index=True, return_counts=True)
    is_gap = np.any([values.iloc[firsts].isna() for values in readings.values()], axis=0)
    return firsts[np.lexsort((-counts, ~is_gap))][:_MOST_VALUES]


def _are_same(scores: NDArray[Any] | None, others: NDArray[Any] | None) -> bool:
    return scores is not None and others is not None and np.allclose(scores, others, atol=_SAME)
