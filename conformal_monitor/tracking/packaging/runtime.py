"""The slim runtime that travels inside each model, as a wheel built from the installed source.

The wheel puts its code in a folder of its own and adds that to the *end* of ``sys.path``. So
installing a model's requirements overwrites nothing, and the full package wins wherever it is.
"""

import base64
import hashlib
import io
import zipfile
from functools import cache
from pathlib import Path

from conformal_monitor._version import __version__

NAME = "conformal_monitor_runtime"
NEEDS = {"numpy": "1.24", "pandas": "2.0", "scipy": "1.11"}

_PACKAGE = Path(__file__).parents[2]
_SOURCES = ("__init__.py", "_version.py", "core/**/*.py", "tracking/__init__.py")
_FLAVOR = "tracking/flavor/*.py"


@cache
def runtime_wheel() -> tuple[str, bytes]:
    """The wheel's file name and content. Equal source gives equal bytes."""
    sources = sorted(path for pattern in (*_SOURCES, _FLAVOR) for path in _PACKAGE.glob(pattern))
    files = {
        f"{NAME}.d/{path.relative_to(_PACKAGE.parent).as_posix()}": path.read_bytes()
        for path in sources
    }
    files[f"{NAME}.pth"] = f"{NAME}.d\n".encode()
    # MLflow caches environments by requirement text, so other code needs another file name.
    digest = hashlib.sha256(repr(files).encode()).hexdigest()[:10]
    version = f"{__version__}+h{digest}"
    info = f"{NAME}-{version}.dist-info"
    files[f"{info}/METADATA"] = _metadata(version).encode()
    files[f"{info}/WHEEL"] = (
        b"Wheel-Version: 1.0\nGenerator: conformal-monitor\nRoot-Is-Purelib: true\n"
        b"Tag: py3-none-any\n"
    )
    record = [f"{name},sha256={_hash(data)},{len(data)}" for name, data in files.items()]
    files[f"{info}/RECORD"] = "\n".join([*record, f"{info}/RECORD,,", ""]).encode()
    wheel = io.BytesIO()
    with zipfile.ZipFile(wheel, "w") as archive:
        for name, data in files.items():
            entry = zipfile.ZipInfo(name)
            entry.external_attr = 0o100644 << 16
            archive.writestr(entry, data, zipfile.ZIP_DEFLATED)
    return f"{NAME}-{version}-py3-none-any.whl", wheel.getvalue()


def _metadata(version: str) -> str:
    lines = [
        "Metadata-Version: 2.1",
        f"Name: {NAME.replace('_', '-')}",
        f"Version: {version}",
        "Summary: What a conformal-monitor model needs in order to be served.",
        "License: Apache-2.0",
        "Requires-Python: >=3.11",
        *(f"Requires-Dist: {name}>={oldest}" for name, oldest in NEEDS.items()),
    ]
    return "\n".join(lines) + "\n"


def _hash(data: bytes) -> str:
    return base64.urlsafe_b64encode(hashlib.sha256(data).digest()).rstrip(b"=").decode()
