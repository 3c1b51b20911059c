"""Whether the user has a Prefect API, found out without the cost of importing Prefect."""

import os
import re
from pathlib import Path


def prefect_api_configured() -> bool:
    """Whether Prefect would find an API URL: in the environment, a profile or a project file."""
    if "PREFECT_API_URL" in os.environ:
        return bool(os.environ["PREFECT_API_URL"])
    if not _some_file_may_set_it():
        return False
    # Which profile is active and which file wins is for Prefect to say.
    from prefect.settings import get_current_settings

    return bool(get_current_settings().api.url)


def _some_file_may_set_it() -> bool:
    home = Path(os.environ.get("PREFECT_HOME", "~/.prefect"))
    signs = {
        Path(os.environ.get("PREFECT_PROFILES_PATH", home / "profiles.toml")): b"PREFECT_API_URL",
        Path(".env"): b"PREFECT_API_URL|PREFECT_HOME|PREFECT_PROFILE",
        Path("prefect.toml"): b"url",
        Path("pyproject.toml"): rb"tool\.prefect",
    }
    files = {path.expanduser(): sign for path, sign in signs.items()}
    return any(
        path.is_file() and os.access(path, os.R_OK) and re.search(sign, path.read_bytes(), re.I)
        for path, sign in files.items()
    )
