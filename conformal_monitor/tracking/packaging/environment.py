"""A model's requirements: the base model's, and the runtime."""

import platform
import re
import shutil
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from importlib import metadata
from pathlib import Path
from typing import Any, Self

import mlflow
import yaml

from conformal_monitor.tracking.packaging import runtime

REQUIREMENTS, PYTHON_ENV, CONDA_ENV = "requirements.txt", "python_env.yaml", "conda.yaml"

_WHEELS = "runtime"
_OLDEST_PYTHON = (3, 11)
# Ours are on no index: a pin on either name would fail, or fetch a stranger's package.
_OURS = re.compile(r"conformal[-_.]monitor([-_.]runtime)?(?![\w.-]*[a-z])|.*" + runtime.NAME, re.I)
_MLFLOW = re.compile(r"(mlflow(?:[-_]skinny|[-_]tracing)?)(\[.*\])?\s*(?:[=<>~!@;].*)?", re.I)
_LOCAL_FILE = re.compile(r"((?:-[rce]|--requirement|--constraint|--find-links|-f)\s+)?(\S+)")


@dataclass(frozen=True)
class Environment:
    python: str
    requirements: tuple[str, ...]

    @classmethod
    def of(cls, folder: Path) -> Self:
        """What a saved model declares."""
        python = str(_yaml(folder / PYTHON_ENV).get("python", platform.python_version()))
        if (folder / REQUIREMENTS).exists():
            lines = (folder / REQUIREMENTS).read_text(encoding="utf-8").splitlines()
        else:
            parts = _yaml(folder / CONDA_ENV).get("dependencies", [])
            lines = [line for part in parts if isinstance(part, dict) for line in part["pip"]]
        stripped = (line.strip() for line in lines)
        return cls(python, tuple(line for line in stripped if line and not _OURS.match(line)))

    @classmethod
    def around(cls, base: Path | None, extra: Sequence[str] = ()) -> Self:
        """The environment for a model that holds ``base`` in a subfolder of that name."""
        here = cls(platform.python_version(), ())
        given = here if base is None else cls.of(base)
        lines = [line if base is None else _rebased(line, base) for line in given.requirements]
        # This MLflow writes the model, and an older one may not be able to read it.
        lines = [
            f"{found[1]}{found[2] or ''}=={mlflow.__version__}"
            if (found := _MLFLOW.fullmatch(line))
            else line
            for line in lines
        ]
        lines += [line for line in extra if not _OURS.match(line)]
        named = {_name(line) for line in lines}
        if not named & {"mlflow", "mlflow-skinny"}:
            lines.insert(0, pinned_mlflow())
        python = given.python if _minor(given.python) >= _OLDEST_PYTHON else here.python
        # Our pins could contradict those of a base model from another environment.
        if _minor(python) == _minor(here.python) and all(map(_holds_here, lines)):
            lines += pins(name for name in runtime.NEEDS if name not in named)
        return replace(here, python=python, requirements=tuple(dict.fromkeys(lines)))

    def write(self, folder: Path) -> None:
        name, wheel = runtime.runtime_wheel()
        shutil.rmtree(folder / _WHEELS, ignore_errors=True)
        (folder / _WHEELS).mkdir()
        (folder / _WHEELS / name).write_bytes(wheel)
        lines = [*self.requirements, f"{_WHEELS}/{name}"]
        (folder / REQUIREMENTS).write_text("\n".join(lines) + "\n", encoding="utf-8")
        python_env = {
            "python": self.python,
            "build_dependencies": ["pip"],
            "dependencies": [f"-r {REQUIREMENTS}"],
        }
        conda_env = {
            "name": "mlflow-env",
            "channels": ["conda-forge"],
            "dependencies": [f"python={self.python}", "pip", {"pip": lines}],
        }
        for file, content in ((PYTHON_ENV, python_env), (CONDA_ENV, conda_env)):
            (folder / file).write_text(yaml.safe_dump(content, sort_keys=False), encoding="utf-8")


def pinned_mlflow() -> str:
    return f"mlflow-skinny=={mlflow.__version__}"


def pins(distributions: Iterable[str]) -> list[str]:
    # A local suffix such as +cpu is on no public index.
    return [f"{name}=={metadata.version(name).partition('+')[0]}" for name in distributions]


def _rebased(line: str, base: Path) -> str:
    """A path within the base model, as seen from the folder above it."""
    found = _LOCAL_FILE.fullmatch(line)
    if not found or Path(found[2]).is_absolute() or not (found[1] or "/" in line or ".whl" in line):
        return line
    inside = (base / found[2]).exists()
    return f"{found[1] or ''}{base.name}/{found[2].removeprefix('./')}" if inside else line


def _name(line: str) -> str:
    return re.split(r"[^\w.-]", line, maxsplit=1)[0].lower().replace("_", "-")


def _holds_here(line: str) -> bool:
    if line.startswith(("-c", "-r", "--constraint", "--requirement")):
        return False
    pin = re.search(r"==\s*([\w.]+)", line.partition(";")[0])
    if pin is None:
        return _name(line) not in runtime.NEEDS
    try:
        return metadata.version(_name(line)).partition("+")[0] == pin[1]
    except metadata.PackageNotFoundError:
        return False


def _minor(python: str) -> tuple[int, ...]:
    return tuple(int(part) for part in re.findall(r"\d+", python)[:2])


def _yaml(path: Path) -> dict[str, Any]:
    return (yaml.safe_load(path.read_text(encoding="utf-8")) or {}) if path.exists() else {}
