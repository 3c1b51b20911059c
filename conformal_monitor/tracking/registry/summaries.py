"""Images and arrays as a few numbers each, which a diagnosis can store and compare."""

import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from conformal_monitor.core.calibration import Sample
from conformal_monitor.core.diagnosis import SCORE_COLUMNS, summary_name
from conformal_monitor.core.inputs import Floats, Ints
from conformal_monitor.tracking.flavor.columns import is_image
from conformal_monitor.tracking.flavor.neural import as_image
from conformal_monitor.tracking.flavor.values import Values, as_list

# An image file's name, or the start of a PNG, JPEG, GIF or WebP file in base64.
_IMAGE_TEXT = re.compile(
    r"(?i:.*\.(png|jpe?g|gif|bmp|webp|tiff?))|(data:image/|iVBORw0|/9j/|R0lGOD|UklGR)[\s\S]{40,}"
)
_OF_IMAGES = ("brightness", "contrast", "sharpness", "width", "height")
_OF_ARRAYS = ("mean", "spread", "roughness", "size")
_CELLS_TO_LOOK_AT = 200
_FEWEST_DISTINCT_TEXTS = 20


def summarised(features: pd.DataFrame) -> pd.DataFrame:
    """The same rows, with each column of images or arrays replaced by its summaries."""
    parts = [_summaries(name, values) for name, values in features.items()]
    if all(part is None for part in parts):
        return features
    kept = [features.iloc[:, [at]] if part is None else part for at, part in enumerate(parts)]
    return pd.concat(kept, axis=1)


def is_prose(values: Values) -> bool:
    """Whether it holds sentences, rather than categories or ids."""
    texts = values.dropna().head(_CELLS_TO_LOOK_AT)
    if pd.api.types.infer_dtype(texts) != "string" or texts.nunique() <= _FEWEST_DISTINCT_TEXTS:
        return False
    # Some scripts put no spaces between words.
    wordy = [len(text.split()) > 2 or (len(text) > 10 and not text.isascii()) for text in texts]
    return bool(np.mean(wordy) > 0.5)


def with_scores(features: pd.DataFrame, proba: Floats, codes: Ints) -> pd.DataFrame:
    """The scores are what a diagnosis compares if it has no inputs to compare."""
    scores = proba[np.arange(len(proba)), codes], proba.max(axis=1)
    return features.assign(**dict(zip(SCORE_COLUMNS, scores, strict=True)))


def as_reference(features: pd.DataFrame, sample: Sample) -> pd.DataFrame:
    """What a version keeps. Texts and images are often too large to log, so scores go with them."""
    kept = summarised(features)
    is_table = kept is features and not any(is_prose(values) for _, values in features.items())
    return kept if is_table else with_scores(kept, sample.values, sample.codes)


def _summaries(name: Any, values: Values) -> pd.DataFrame | None:
    if values.dtype.kind != "O" or isinstance(values.dtype, pd.CategoricalDtype):
        return None
    first = next(iter(values.dropna()), None)
    names: tuple[str, ...]
    if isinstance(first, np.ndarray | list) and _of_array(first) is not None:
        measure, names = _of_array, _OF_ARRAYS
    elif _may_be_image(first) and _of_image(first) is not None:
        measure, names = _of_image, _OF_IMAGES
    else:
        return None
    rows = [measure(case) or [np.nan] * len(names) for case in values]
    return pd.DataFrame(rows, values.index, [summary_name(name, each) for each in names])


def _may_be_image(case: Any) -> bool:
    if isinstance(case, str):
        return bool(_IMAGE_TEXT.fullmatch(case))
    return is_image(case) or isinstance(case, bytes) or (isinstance(case, dict) and "bytes" in case)


def _of_image(case: Any) -> list[float] | None:
    """None for what is no image, or cannot be read here. It then counts as missing."""
    with suppress(ImportError, OSError, TypeError, ValueError):
        image = as_image(case)
        grey = np.asarray(image.convert("L"), dtype=np.float32)
        return [*_levels(grey), image.width, image.height]
    return None


def _of_array(case: Any) -> list[float] | None:
    with suppress(TypeError, ValueError):
        array = np.asarray(as_list(case) if getattr(case, "dtype", None) == "O" else case)
        if array.dtype.kind in "iufb" and array.ndim and array.size:
            return [*_levels(array.astype(np.float64)), array.size]
    return None


def _levels(array: NDArray[Any]) -> list[float]:
    """The mean, the standard deviation, and the mean step between neighbours, which blur lowers."""
    steps = np.diff(array, axis=int(np.argmax(array.shape)))
    return [
        float(array.mean()),
        float(array.std()),
        float(np.abs(steps).mean()) if steps.size else 0,
    ]
