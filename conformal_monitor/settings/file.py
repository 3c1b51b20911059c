"""monitor.toml: top-level keys apply to every model, ``[models.NAME]`` tables to one."""

import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from conformal_monitor.core.errors import InputError
from conformal_monitor.core.formats import check_version, stamp
from conformal_monitor.settings.combined import Settings, make_settings, refuse_unknown

DEFAULT_PATH = Path("monitor.toml")

# Setting one of a pair in a later layer withdraws the other, so that flags really win.
_ALTERNATIVES = [("rows", "every"), ("table", "query")]


@dataclass(frozen=True)
class Config:
    shared: Mapping[str, Any] = field(default_factory=dict)
    models: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)

    @classmethod
    def load(cls, path: str | Path | None) -> Self:
        """Read ``path``, or else monitor.toml in the working folder if there is one."""
        if path is None and not DEFAULT_PATH.exists():
            return cls()
        path = Path(path or DEFAULT_PATH)
        shared = _read(path)
        check_version("config", stamp("config") | shared)
        refuse_unknown(shared, f" in {path}", also=["format_version", "models"])
        shared.pop("format_version", None)
        models = shared.pop("models", {})
        if not isinstance(models, dict) or not all(isinstance(m, dict) for m in models.values()):
            raise InputError(f"In {path}, give each model a table of its own: [models.NAME].")
        for name, options in models.items():
            refuse_unknown(options, f" under [models.{name}] in {path}")
        return cls(
            _anchored(shared, path.parent),
            {name: _anchored(options, path.parent) for name, options in models.items()},
        )

    def settings(self, name: str | None = None, flags: Mapping[str, Any] | None = None) -> Settings:
        """A model's options. With no name, those of the only model, if there is just one."""
        if name is None and len(self.models) == 1:
            (name,) = self.models
        options: dict[str, Any] = {}
        for layer in (self.shared, self.models.get(name or "", {}), flags or {}):
            for pair in _ALTERNATIVES:
                if any(key in layer for key in pair):
                    options = {key: value for key, value in options.items() if key not in pair}
            options |= layer
        return make_settings(**options)


def settings_for(
    name: str | None, config: str | Path | None, options: Mapping[str, Any]
) -> Settings:
    """The options of a Python call, which reads a file only when given one."""
    return (Config() if config is None else Config.load(config)).settings(name, options)


def _read(path: Path) -> dict[str, Any]:
    try:
        raw = path.read_bytes()
        marked_utf16 = raw[:2] in (b"\xff\xfe", b"\xfe\xff")
        return tomllib.loads(raw.decode("utf-16" if marked_utf16 else "utf-8-sig"))
    except OSError as error:
        raise InputError(
            f"Cannot read {path} ({error.strerror}). `conformal-monitor init` writes a config."
        ) from error
    except (UnicodeDecodeError, tomllib.TOMLDecodeError) as error:
        raise InputError(f"{path} is not valid UTF-8 TOML: {error}. Fix it there.") from error


def _anchored(options: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    def anchor(value: Any) -> Any:
        if isinstance(value, list):
            return [anchor(item) for item in value]
        is_local = isinstance(value, str) and ":/" not in value and not value.startswith(("$", "~"))
        return str(folder / value) if is_local else value

    return {
        key: anchor(value)
        if Settings.model_fields[key].json_schema_extra == {"path": True}
        else value
        for key, value in options.items()
    }
