"""Torch modules and transformers pipelines. Neither library is imported until one is met."""

import base64
import binascii
import io
import threading
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from conformal_monitor.core.errors import InputError
from conformal_monitor.core.inputs import listing
from conformal_monitor.tracking.flavor.columns import as_frame, is_image, stacked
from conformal_monitor.tracking.flavor.values import as_list

_TOKENIZER_OPTIONS = ("truncation", "max_length", "padding", "add_special_tokens")
_TEXT_PAIR = ["text", "text_pair"]


def is_module(model: object) -> bool:
    return _descends(model, "torch", "Module")


def is_pipeline(model: object) -> bool:
    return _descends(model, "transformers", "Pipeline")


def _descends(model: object, library: str, name: str) -> bool:
    kinds = type(model).__mro__
    return any(k.__name__ == name and k.__module__.partition(".")[0] == library for k in kinds)


class Network:
    """A torch module that takes one tensor, called without gradients."""

    def __init__(self, module: Any) -> None:
        self._module = module
        self._weights = next((p for p in module.parameters() if p.is_floating_point()), None)
        kinds = (getattr(part, "original_name", type(part).__name__) for part in module.modules())
        self._takes_indices = any(kind.startswith("Embedding") for kind in kinds)

    def __call__(self, data: Any) -> Any:
        import torch

        array = stacked(data) if isinstance(data, pd.DataFrame) else np.asarray(data)
        if array.dtype.kind not in "iufb":
            array = _as_numbers(array)
        tensor = torch.from_numpy(np.array(array, order="C"))
        if self._takes_indices and not tensor.is_floating_point():
            tensor = tensor.long()
        else:
            tensor = tensor.to(torch.float32 if self._weights is None else self._weights.dtype)
        with torch.no_grad():
            result = self._module(
                tensor if self._weights is None else tensor.to(self._weights.device)
            )
        if isinstance(result, tuple):
            raise TypeError(f"it returns {len(result)} tensors, so give a function that picks one")
        result = getattr(result, "logits", result)
        if isinstance(result, Mapping):
            return {name: as_numpy(values) for name, values in result.items()}
        scores = as_numpy(result)
        is_table = isinstance(data, pd.DataFrame) and scores.ndim == 2
        return pd.DataFrame(scores) if is_table else scores


def as_numpy(values: Any) -> NDArray[Any]:
    if hasattr(values, "detach"):
        values = values.detach().cpu()
        values = (
            values.float() if values.is_floating_point() and values.element_size() < 4 else values
        )
        return np.asarray(values.numpy())
    return np.asarray(values)


def _as_numbers(array: NDArray[Any]) -> NDArray[Any]:
    try:
        return array.astype(np.float64)
    except (TypeError, ValueError):
        raise TypeError(
            "a torch module takes only numbers, so give a function that makes tensors and calls it"
        ) from None


class Pipeline:
    """A classification pipeline, asked for the probability of every class in the model's order.

    Left to itself it reports the winning label's score alone, or the best few sorted by score.
    ``config`` holds the options that it was made or logged with.
    """

    def __init__(self, pipeline: Any, config: Mapping[str, Any]) -> None:
        self.takes_text = _descends(pipeline, "transformers", "TextClassificationPipeline")
        if not (
            self.takes_text or _descends(pipeline, "transformers", "ImageClassificationPipeline")
        ):
            raise InputError(
                f"The base model is a {pipeline.task} pipeline, which does not give probabilities "
                "of fixed classes. Give a text-classification or image-classification pipeline, "
                "or a function that calls this one and returns a probability for each class."
            )
        model = pipeline.model.config
        self.labels = [str(model.id2label[at]) for at in range(model.num_labels)]
        function = "softmax" if len(self.labels) > 1 else "sigmoid"
        asked = str(config.get("function_to_apply") or "none").lower()
        if model.problem_type == "regression":
            raise InputError("The base model is a regression, not a classifier. Give a classifier.")
        is_multi_label = model.problem_type == "multi_label_classification" or asked == "sigmoid"
        if is_multi_label and len(self.labels) > 1:
            raise InputError(
                f"The base model scores {listing(self.labels)} each by itself, so a case may have "
                "several. Register one model for each: a function that returns that label's score."
            )
        if len(set(self.labels)) < len(self.labels):
            raise InputError(f"The base model's id2label repeats a label: {listing(self.labels)}.")
        # One case at a time is the default, since padding makes a score depend on its neighbours.
        self._options = {"top_k": len(self.labels), "function_to_apply": function}
        self._options |= {"batch_size": config.get("batch_size", 1)}
        if self.takes_text:
            given = {name: config[name] for name in _TOKENIZER_OPTIONS if name in config}
            self._options |= {"truncation": True} | given
        self._pipeline = pipeline
        self._lock = threading.Lock()  # a fast tokenizer fails if two threads use it at once

    def __call__(self, data: Any) -> NDArray[Any]:
        frame = as_frame(data)
        cases = self._texts(frame) if self.takes_text else [*map(as_image, frame.iloc[:, 0])]
        with self._lock:
            results = self._pipeline(cases, **self._options)
        by_label = [{str(entry["label"]): entry["score"] for entry in row} for row in results]
        return np.array([[row[label] for label in self.labels] for row in by_label], np.float32)

    def inputs_among(self, names: list[Any]) -> list[Any]:
        """The columns that it reads."""
        if len(names) == 1:
            return names
        usual = _TEXT_PAIR if self.takes_text else ["image"]
        if usual[0] not in names:
            raise InputError(
                f"The pipeline takes one column, but the data has {listing(names)}. Keep just "
                f"that one, or call it {usual[0]!r}."
            )
        return [name for name in usual if name in names]

    def _texts(self, frame: pd.DataFrame) -> list[Any]:
        frame = frame[self.inputs_among(frame.columns.tolist())]
        if frame.isna().any(axis=None):
            raise ValueError("a text is missing")
        return frame.iloc[:, 0].tolist() if frame.shape[1] == 1 else frame.to_dict("records")


def as_image(case: Any) -> Any:
    """From an image, its pixels, its file's bytes (also in base64) or its path. Never a URL."""
    from PIL import Image

    if is_image(case):
        return case
    if isinstance(case, Mapping):  # as Hugging Face's data sets store one
        case = case.get("bytes") or case.get("path")
    if isinstance(case, str | Path):
        case = _image_file(str(case))
    if isinstance(case, bytes | bytearray):
        return Image.open(io.BytesIO(case))
    pixels = np.asarray(as_list(case) if getattr(case, "dtype", None) == "O" else case)
    if pixels.dtype.kind not in "iu" or pixels.min() < 0 or pixels.max() > 255:
        raise ValueError("an image's pixels must be whole numbers from 0 to 255")
    return Image.fromarray(pixels.astype(np.uint8))


def _image_file(text: str) -> bytes:
    if len(text) < 4096 and "." in text[-6:] and Path(text).is_file():  # base64 holds no dot
        return Path(text).read_bytes()
    try:
        return base64.b64decode("".join(text.rpartition("base64,")[2].split()), validate=True)
    except binascii.Error:
        raise ValueError(f"{text[:80]!r} is neither an image file here, nor base64") from None
