"""Redraw the manual's pictures from simulated models: ``python -m docs.images.screenshot``.

Needs the development environment and Chromium.
"""

import contextlib
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import conformal_monitor as cm
from tests.browser import chromium, open_page
from tests.support import draw

HERE = Path(__file__).resolve().parent
WIDTH = 1080
DAYS, ROWS = 20, 400
# Each model's last six days, and its options.
FLEET = {
    "card-fraud": ({"positive": (3, 4)}, {"recalibrate": "never"}),
    "churn": ({"positive": (2.5, 3)}, {}),
    "loan-default": ({"positive": (7, 3)}, {}),
    "spam": ({}, {}),
    "ticket-urgency": ({}, {}),
}


def report_of_the_demo() -> str:
    subprocess.run([sys.executable, "-m", "conformal_monitor", "demo"], check=True)
    return cm.report("demo").read_text("utf-8")


def page_of_five_models() -> str:
    rng, now = np.random.default_rng(0), pd.Timestamp.now("UTC")
    columns = {"label": "y", "probability": "p", "positive": "yes"}

    def rows(n: int, **world: tuple[float, float]) -> pd.DataFrame:
        p, y = draw(rng, n, **world)
        return pd.DataFrame({"p": p, "y": np.where(y, "yes", "no")})

    for name, (world, options) in FLEET.items():
        cm.register(name, None, rows(2_000), delta=0.02, **columns)
        log = pd.concat([rows((DAYS - 6) * ROWS), rows(6 * ROWS + 1, **world)])
        log["time"] = pd.date_range(end=now.floor("D"), periods=len(log), freq=f"{86400 // ROWS}s")
        cm.audit(name, log, time="time", every="1d", **columns, **options)
    return cm.report(pages=0).read_text("utf-8")


def main() -> None:
    import mlflow

    warnings.simplefilter("ignore", cm.ConformalMonitorWarning)
    os.environ.pop("MLFLOW_REGISTRY_URI", None)
    # Each picture, its page, and the element at whose foot it ends.
    pictures = {
        "report.png": (report_of_the_demo, ".chart >> nth=1"),
        "fleet.png": (page_of_five_models, ".fleet"),
    }
    for file, (make, ending) in pictures.items():
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            os.environ["MLFLOW_TRACKING_URI"] = f"sqlite:///{folder}/mlflow.db"
            mlflow.set_tracking_uri(os.environ["MLFLOW_TRACKING_URI"])
            html = make()
            with chromium() as browser:
                page = open_page(browser, html, Path(folder), {"width": WIDTH, "height": 1600})
                last = page.tab.locator(ending).bounding_box()
                clip = {"x": 0, "y": 0, "width": WIDTH, "height": last["y"] + last["height"] + 8}
                page.tab.screenshot(path=HERE / file, clip=clip)
        print(f"Wrote {HERE / file}.")


if __name__ == "__main__":
    main()
