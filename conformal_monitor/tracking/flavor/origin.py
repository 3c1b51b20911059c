"""What MLflow knows and does not tell a flavor: a model's URI, and a request's format.

MLflow hands a flavor only the downloaded folder, which is the same for ``models:/m@champion`` and
``models:/m/3``. The first may follow the champion and the second must not, so the URI is read from
the call that is loading the model, or from the command that started the scoring server.
"""

import inspect
import os
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

_SERVED_FOLDER = "__pyfunc_model_path__"
# A worker, its server, and the shells that activate an environment.
_MOST_ANCESTORS = 6


def uri_being_loaded() -> str | None:
    """The argument of the ``mlflow.pyfunc.load_model`` that is under way."""
    calls = _calls_under_way("mlflow.pyfunc", "load_model")
    return next((str(known.get("model_uri")) for known in calls), None)


def request_format() -> str:
    """The content type that MLflow parsed, for its server or ``models predict``; else empty."""
    calls = _calls_under_way("mlflow.pyfunc.scoring_server", "invocations", "_predict")
    return " ".join(str(known.get("content_type")) for known in calls)


def _calls_under_way(module: str, *functions: str) -> Iterator[dict[str, Any]]:
    """The variables of each call of these functions, the innermost first."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name in functions and frame.f_globals.get("__name__") == module:
            yield frame.f_locals
        frame = frame.f_back


def uri_as_given(uri: str | None) -> str | None:
    """For the folder that ``mlflow models serve`` passed to its workers, that command's URI."""
    if uri is None or uri != os.environ.get(_SERVED_FOLDER):
        return uri
    process = os.getppid()
    with suppress(OSError, ValueError, subprocess.SubprocessError):  # the folder is all we know
        for _ in range(_MOST_ANCESTORS):
            process, words = _parent_and_command(process)
            if (found := served_uri(words)) is not None:
                return found
    return uri


def served_uri(words: Sequence[str]) -> str | None:
    """The model that these words serve, if they are a ``models serve`` command."""
    pairs = list(zip(words, [*words[1:], ""], strict=False))
    if ("models", "serve") not in pairs:
        return None
    for word, following in pairs[pairs.index(("models", "serve")) :]:
        if word in ("-m", "--model-uri"):
            return following
        if word.startswith(("-m", "--model-uri=")):
            return word.removeprefix("--model-uri=").removeprefix("-m")
    return None


def _parent_and_command(process: int) -> tuple[int, list[str]]:
    if Path("/proc/self/stat").exists():
        facts = Path(f"/proc/{process}")
        parent = (facts / "stat").read_bytes().rpartition(b")")[2].split()[1]
        return int(parent), os.fsdecode((facts / "cmdline").read_bytes()).split("\0")
    command = ["ps", "-ww", "-o", "ppid=,args=", "-p", str(process)]
    listed = subprocess.run(command, capture_output=True, text=True, check=True, timeout=5)
    first, *words = listed.stdout.split()
    return int(first), words
