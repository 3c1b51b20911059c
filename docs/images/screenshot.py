"""Regenerate report.png from the demo: ``python -m docs.images.screenshot``.

Needs the development environment and Chromium.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.browser import chromium, open_page

IMAGE = Path(__file__).with_name("report.png")
WIDTH = 1080
LAST_CHART = 3


def main() -> None:
    # The demo must write to its own folder, not to a store that the shell points at.
    stores = ("MLFLOW_TRACKING_URI", "MLFLOW_REGISTRY_URI")
    environment = {name: value for name, value in os.environ.items() if name not in stores}
    with tempfile.TemporaryDirectory() as folder, chromium() as browser:
        for arguments in (["demo"], ["report", "demo", "--output", "demo.html"]):
            command = [sys.executable, "-m", "conformal_monitor", *arguments]
            subprocess.run(command, cwd=folder, env=environment, check=True)
        html = Path(folder, "demo.html").read_text("utf-8")
        page = open_page(browser, html, Path(folder), {"width": WIDTH, "height": 1600})
        last = page.tab.locator(".chart").nth(LAST_CHART).bounding_box()
        height = last["y"] + last["height"] + 11
        page.tab.screenshot(path=IMAGE, clip={"x": 0, "y": 0, "width": WIDTH, "height": height})
    print(f"Wrote {IMAGE}.")


if __name__ == "__main__":
    main()
