"""Putting a base model into a new model's folder, and learning what it takes and gives."""

import os
import shutil
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import mlflow.pyfunc
from mlflow.models import Model, ModelSignature

from conformal_monitor.core.errors import InputError
from conformal_monitor.core.inputs import Label, find_class, listing
from conformal_monitor.tracking.flavor.classifier import Classifier
from conformal_monitor.tracking.flavor.fetching import base_folder, base_id, digest_of, download
from conformal_monitor.tracking.flavor.folder import BASE, FLAVOR, Scores, Serving, read_serving
from conformal_monitor.tracking.packaging.fitted import save_fitted

CodePaths = Sequence[str | os.PathLike[str]]


@dataclass(frozen=True)
class StagedBase:
    """A base model in its place, loaded back from there: what is calibrated is what is served.

    ``inherited`` is set if it was taken out of one of our own models.
    """

    folder: Path
    classifier: Classifier
    signature: ModelSignature | None
    inherited: Serving | None
    base_id: str

    @classmethod
    def of(
        cls,
        base_model: Any,
        model_folder: Path,
        code_paths: CodePaths = (),
        signature: ModelSignature | None = None,
    ) -> Self:
        folder, code, inherited = model_folder / BASE, _existing(code_paths), None
        if isinstance(base_model, mlflow.pyfunc.PyFuncModel):
            if base_model.model_id is None:
                raise InputError("A loaded pyfunc cannot be copied. Give the model's URI instead.")
            base_model = f"models:/{base_model.model_id}"
        if isinstance(base_model, str | os.PathLike):
            inherited = _copy(os.fspath(base_model), folder)
            _add_code(folder, code)
            digest = inherited.base_id if inherited and not code else None
        else:
            digest = save_fitted(base_model, folder, code)
        classifier = Classifier(folder)
        # Loading put the staged code on the path, and that folder is about to move.
        sys.path[:] = [entry for entry in sys.path if not entry.startswith(str(folder))]
        if classifier.pipeline is None:  # which is called directly, not through its signature
            signature = signature or Model.load(str(folder)).signature
        return cls(folder, classifier, signature, inherited, digest or digest_of(folder))

    def example(self) -> Any:
        """The input example that it was logged with, if any."""
        return Model.load(str(self.folder)).load_input_example(str(self.folder))

    @property
    def classes(self) -> tuple[Label, ...] | None:
        if self.inherited is not None and self.inherited.scores is not None:
            return self.inherited.scores.classes
        return self.classifier.classes

    def scores(
        self,
        classes: Sequence[Label],
        order: Sequence[Any] = (),
        outputs: Sequence[str] = (),
        logits: bool = False,
    ) -> Scores:
        """Match the model's columns with ``classes``: by its own labels, else by ``order``."""
        is_pipeline = self.classifier.pipeline is not None
        if is_pipeline:  # it is asked for probabilities, however it was set to report them
            outputs, logits = (), False
        if (outputs or logits) and not self.classifier.generic:
            raise InputError(
                "score_output and logits are for a generic pyfunc, but this base model gives its "
                "probabilities by itself. Leave them out."
            )
        own = self.classes or order or classes
        if spelled_as(own, classes) is None and (is_pipeline or is_encoded(own)):
            # A pipeline's labels have ids as well as names, and the data may hold either.
            own = order or (range(len(own)) if is_pipeline else own)
        matched = spelled_as(own, classes)
        if matched is None:
            raise InputError(
                f"The base model's classes are {listing(self.classes or own)}, but the labels are "
                f"{listing(classes)}. Use the same labels; or, if the model was fitted on codes "
                "0, 1, ..., give their labels in that order with `classes`."
            )
        scores = Scores(matched, tuple(outputs), logits)
        if self.inherited is None or self.inherited.scores is None or is_pipeline:
            return scores
        if outputs:
            return replace(scores, takes=self.inherited.scores.takes)
        return replace(self.inherited.scores, classes=scores.classes)


def spelled_as(labels: Sequence[Any], classes: Sequence[Label]) -> tuple[Label, ...] | None:
    """``labels`` in their order but the type of ``classes``; None unless they are the same set."""
    try:
        positions = [find_class(label, classes, "classes") for label in labels]
    except InputError:
        return None
    same = sorted(positions) == list(range(len(classes)))
    return tuple(classes[position] for position in positions) if same else None


def is_encoded(labels: Sequence[Any]) -> bool:
    return list(labels) == list(range(len(labels)))


def _existing(code_paths: CodePaths) -> list[Path]:
    several = [code_paths] if isinstance(code_paths, str | os.PathLike) else code_paths
    paths = [Path(path).expanduser().absolute() for path in several]
    if missing := [str(path) for path in paths if not path.exists()]:
        raise InputError(f"code_paths names {listing(missing)}, which does not exist. Correct it.")
    return paths


def _copy(uri: str, folder: Path) -> Serving | None:
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        is_local = "://" not in uri and Path(uri).is_dir()
        source = Path(uri) if is_local else download(uri, scratch)
        if not (source / "MLmodel").is_file():
            raise InputError(
                f"{uri!r} is not an MLflow model: it has no MLmodel file. "
                "Give the URI that log_model returned, or the folder that save_model wrote."
            )
        inherited = None
        if FLAVOR in Model.load(str(source)).flavors:
            inherited = replace(read_serving(source), base_id=base_id(source))
            if inherited.scores is None:
                raise InputError(f"{uri!r} holds no base model. Give the classifier's own URI.")
            source = base_folder(source, scratch)
        shutil.copytree(source, folder, ignore=shutil.ignore_patterns("__pycache__"))
        return inherited


def _add_code(folder: Path, code_paths: Sequence[Path]) -> None:
    """Fix a logged model whose own modules were left behind."""
    if not code_paths:
        return
    model = Model.load(str(folder))
    loader = model.flavors.get(mlflow.pyfunc.FLAVOR_NAME, {})
    loader["code"] = loader.get("code") or "code"
    code = folder / loader["code"]
    code.mkdir(exist_ok=True)
    for path in code_paths:
        if path.is_dir():
            ignored = shutil.ignore_patterns("__pycache__")
            shutil.copytree(path, code / path.name, ignore=ignored, dirs_exist_ok=True)
        else:
            shutil.copy(path, code)
    model.save(str(folder / "MLmodel"))
