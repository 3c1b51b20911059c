"""Labelled rows for a registration, with their logged or freshly computed probabilities."""

import re
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

from conformal_monitor.core.calibration import Sample
from conformal_monitor.core.errors import InputError
from conformal_monitor.core.inputs import OVERSHOOT, Label, find_class, listing, refuse_reversed
from conformal_monitor.data.reference import read_reference
from conformal_monitor.data.reference_options import fit_to_rows
from conformal_monitor.data.rows import Rows
from conformal_monitor.jobs.register_checks import Labelled
from conformal_monitor.jobs.register_readings import ReadingChooser
from conformal_monitor.settings.combined import Settings
from conformal_monitor.tracking.flavor.columns import Column
from conformal_monitor.tracking.flavor.folder import Form, LogOptions, Scores
from conformal_monitor.tracking.flavor.outputs import names_its_classes
from conformal_monitor.tracking.flavor.scoring import Scoring
from conformal_monitor.tracking.packaging.inputs import input_columns, input_names, make_scoring
from conformal_monitor.tracking.packaging.probing import check_behaviour
from conformal_monitor.tracking.packaging.staging import StagedBase, is_encoded, spelled_as

# Another order of the columns must be right this much more often before the given one is refused.
_CLEARLY_BETTER = 0.2
_WHOLE_NUMBER = re.compile(r"0|-?[1-9]\d{0,17}")


class Reader:
    """Reads the calibration rows, and then any audit rows in just the same way.

    ``stated`` names the options that the call gave, as against the config file. ``form`` is
    that in which the user gave the features.
    """

    def __init__(
        self,
        settings: Settings,
        base: StagedBase | None,
        stated: Collection[str],
        form: Form = "frame",
    ) -> None:
        self.scoring: Scoring | None = None
        self.notices: list[str] = []
        self._base, self._stated, self._form = base, stated, form
        self._classes: tuple[Label, ...] | None = None
        self._settings = settings
        if base is not None:
            # A probability column in the config describes the log, not these rows.
            unset = Settings.model_fields["probability"].default
            self._settings = settings.model_copy(update={"probability": unset})

    def read(self, source: Any) -> Labelled:
        rows = self._rows(source)
        self.notices += rows.notices
        if self._base is not None:
            return self._scored(self._base, rows, isinstance(source, pd.DataFrame))
        if rows.proba is None:
            raise InputError(
                "There is nothing to calibrate. Give the classifier with --base-model, "
                "or name the column of its probabilities with --probability."
            )
        self._classes = tuple(rows.classes)
        return Labelled(rows.sample(), rows, rows.features)

    def example(self, read: Labelled, source: Any, log: LogOptions) -> pd.DataFrame | None:
        """Rows like those that the model will be sent: its features, and the log's columns."""
        example = read.rows.features
        if example is None or not (log.folder or log.columns):
            return example
        settings, _ = fit_to_rows(self._settings, source, self._stated)
        others = read_reference(settings, source, self._classes, features=True).features
        if read.rows.ids is not None and others is not None:
            ids = read.rows.ids
            # Ids are read as text, but the signature must declare what callers will send.
            numbers = _are_numbers(ids, source, log.id)
            others = others.assign(**{log.id: np.arange(len(ids)) if numbers else ids})
        for name in (log.id, *log.columns):
            if others is not None and name in others.columns and name not in example.columns:
                example = example.assign(**{name: others[name].array})
        return example

    def _rows(self, source: Any) -> Rows:
        settings, notices = fit_to_rows(self._settings, source, self._stated)
        self.notices += notices

        def read(classes: Sequence[Any] | None) -> Rows:
            wanted, inputs = self._wanted_features(), self._known_inputs()
            return read_reference(settings, source, classes, wanted, inputs=inputs)

        own, named = self._classes or (self._base and self._base.classes), self._settings.classes
        if own and not self._classes and self._base and self._base.classifier.pipeline:
            # Its labels have ids as well as names. If the data holds neither, `classes` tells.
            for spelling in (own, tuple(range(len(own)))):
                with suppress(InputError):
                    return read(spelling)
            return read(named or own)
        if own and (self._classes or not is_encoded(own)):
            return read(own)
        if not named:
            return self._rows_for_codes(read, own) if own else read(None)
        # Flags give labels as text, so the data's own types are preferred. Whatever is wrong
        # with the data is raised by the second reading.
        with suppress(InputError):
            rows = read(None)
            if spelled_as(named, rows.classes):
                return rows
        return read(named)

    def _rows_for_codes(self, read: Callable[[Any], Rows], codes: Sequence[Label]) -> Rows:
        """For a model fitted on 0, 1, ..., which may stand for other labels."""
        try:
            return read(codes)
        except InputError:
            rows = read(None)
            if len(rows.classes) != len(codes):
                raise
        if self._order_from_positive(rows.classes):
            return rows
        raise InputError(
            f"The base model's classes are {listing(codes)}, but the labels are "
            f"{listing(rows.classes)}. If it was fitted on codes for them, name the labels in the "
            "order of their codes, each with --classes."
        )

    def _wanted_features(self) -> bool | list[str]:
        if self._base is None:
            return self._settings.store_features
        names = input_names(self._base)
        if names is None or self._base.classifier.library == "lightgbm":
            return True
        if self._settings.label in names:
            raise InputError(
                f"The base model takes the label {self._settings.label!r} as an input. "
                "Name the right label column, or train the model without it."
            )
        return names

    def _known_inputs(self) -> Sequence[Column] | None:
        if self._base is None:
            return None
        if self.scoring is not None:
            return self.scoring.columns or ()
        declared = input_columns(self._base, None) or ()
        # A signature does not say whether its text has spaces around it.
        return declared if self._base.inherited else [replace(c, spaced=True) for c in declared]

    def _as_the_model_knows(
        self, base: StagedBase, scores: Scores, rows: Rows, features: pd.DataFrame
    ) -> pd.DataFrame:
        if not rows.readings or base.inherited is not None:
            return features

        def score(tried: pd.DataFrame) -> NDArray[Any]:
            return make_scoring(base, scores, tried, self._form, False)(tried, scores.classes)

        chooser = ReadingChooser(features, rows.readings, score)
        chosen = chooser.chosen()
        self.notices += chooser.notices
        return chosen

    def _scored(self, base: StagedBase, rows: Rows, own_frame: bool) -> Labelled:
        features = rows.features
        if features is None or not features.shape[1]:
            raise InputError("The data has no features for the base model. Add its input columns.")
        is_first = self.scoring is None
        if self.scoring is None:
            settings = self._settings
            order = settings.classes or self._order_from_positive(rows.classes)
            scores = base.scores(rows.classes, order, settings.score_output, settings.logits)
            features = self._as_the_model_knows(base, scores, rows, features)
            rows = replace(rows, features=features, readings={})
            self.scoring = make_scoring(base, scores, features, self._form, own_frame)
        self._classes = classes = self.scoring.scores.classes
        values = self.scoring(features, classes)
        if base.classifier.generic and (values.min() < -OVERSHOOT or values.max() > 1 + OVERSHOOT):
            raise InputError(
                "The base model's scores are not probabilities, which lie between 0 and 1. If "
                "they are logits, add --logits; if it has other outputs, use --score-output."
            )
        sample = Sample.of(values, rows.labels, classes, groups=rows.groups, span=rows.span)
        sample = sample.picked_with(rows.chances)
        if is_first:
            check_behaviour(self.scoring, features, values, classes)
        if is_first and not self._is_named(base, self.scoring, features):
            self._check_assumed_order(sample)
        used = {str(column.name) for column in self.scoring.columns or ()}
        kept = [name for name in features.columns if str(name) in used]
        return Labelled(sample, rows, features[kept] if kept else features)

    @staticmethod
    def _is_named(base: StagedBase, scoring: Scoring, features: pd.DataFrame) -> bool:
        """Whether the model itself says which class each of its scores belongs to."""
        if spelled_as(base.classes or (), scoring.scores.classes) is not None:
            return True
        is_generic = base.classifier.generic
        return is_generic and names_its_classes(scoring.output(features.head(8)), scoring.scores)

    def _order_from_positive(self, classes: Sequence[Label]) -> tuple[Label, ...]:
        if self._settings.positive is None or len(classes) != 2:
            return ()
        second = find_class(self._settings.positive, classes, "positive")
        return classes[1 - second], classes[second]

    def _check_assumed_order(self, sample: Sample) -> None:
        classes = sample.classes
        if len(classes) == 2:
            if self._base is not None and self._base.classifier.generic:
                _refuse_confidence(sample)
            refuse_reversed(sample.values[:, 1], sample.codes, classes)
        else:
            _refuse_shuffled(sample)
        told = self._settings.classes or self._settings.positive is not None
        if not told and not is_encoded(classes):
            self.notices.append(
                "The base model does not name its classes, so its probabilities were taken to be "
                f"those of {listing(classes)}, in that order. If not, give it with --classes."
            )


def _are_numbers(ids: NDArray[Any], source: Any, name: str) -> bool:
    if isinstance(source, pd.DataFrame) and name in source.columns:
        return source[name].dtype.kind in "iu"
    return all(isinstance(key, str) and _WHOLE_NUMBER.fullmatch(key) for key in ids)


def _refuse_confidence(sample: Sample) -> None:
    """The winning label's score never falls below a half, and is high in both classes."""
    second, is_second = sample.values[:, 1], sample.codes == 1
    if (
        second.min() < 0.5
        or second.mean() - is_second.mean() < _CLEARLY_BETTER
        or not is_second.any()
    ):
        return
    # Probabilities that are merely squeezed into the upper half still tell the classes apart.
    if np.mean(second[~is_second] > np.median(second[is_second])) > 0.25:
        raise InputError(
            f"The base model's score is {second.min():.2f} or more in every row of both classes, "
            "so it looks like that of the winning label. Make it return each class's probability."
        )


def _refuse_shuffled(sample: Sample) -> None:
    k = len(sample.classes)
    cells = np.bincount(sample.values.argmax(axis=1) * k + sample.codes, minlength=k * k)
    confusion = cells.reshape(k, k)
    columns, labels = linear_sum_assignment(confusion, maximize=True)
    best, given = confusion[columns, labels].sum(), np.trace(confusion)
    # A model that always names one class fits any order, so the better one must beat that too.
    margin = _CLEARLY_BETTER * len(sample) + 2 * np.sqrt(len(sample))
    if best > given + margin and best > confusion.sum(axis=0).max():
        raise InputError(
            f"The base model's columns do not look like those of {listing(sample.classes)}: so "
            f"read, it is right in {given / len(sample):.0%} of rows, but in the order "
            f"{listing(sample.classes[at] for at in labels)} in {best / len(sample):.0%}. "
            "Give its order with --classes."
        )
