"""How a result shows in a notebook."""

from importlib import import_module
from importlib.util import find_spec
from typing import Any

_REPORTING = "conformal_monitor.reporting"


def notebook_html(view: str, *values: Any) -> str | None:
    """What the function ``view`` of ``reporting.notebook`` draws.

    It is looked up by name, since a model's slim runtime holds ``core`` without ``reporting``.
    There the answer is None, and the notebook shows the plain text.
    """
    if find_spec(_REPORTING) is None:
        return None
    html: str = getattr(import_module(f"{_REPORTING}.notebook"), view)(*values)
    return html
