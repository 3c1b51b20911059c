"""The demo's world: simulated card payments, and a real model trained on them."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

from conformal_monitor.settings.combined import Settings, make_settings
from conformal_monitor.tracking.registry import models as registry
from conformal_monitor.tracking.registry.store import connect

FOLDER = Path("conformal-monitor-demo")
LABEL = "truth"

_FIRST_DAY = pd.Timestamp("2025-03-03", tz="UTC")
_ROWS_A_DAY = 600


@dataclass(frozen=True)
class Phase:
    caption: str
    days: int
    fraud_share: float
    fraud_pace: float = 9.0


PHASES = (
    Phase("Quiet days.", 6, fraud_share=0.2),
    Phase("Fraud becomes more common but looks the same: no reason to wake anyone.", 4, 0.35),
    Phase("Fraudsters slow down, and the model begins to miss them.", 10, 0.35, fraud_pace=5.5),
)


class World:
    def __init__(self) -> None:
        self._random = np.random.default_rng(0)
        self._day = 0
        self.name = _free_name()
        self.log_folder = FOLDER / self.name

    @property
    def settings(self) -> Settings:
        return make_settings(data=str(self.log_folder), label=LABEL, time="time", every="1d")

    def train(self) -> Pipeline:
        rows = self._payments(4_000, PHASES[0])
        model = make_pipeline(StandardScaler(), LogisticRegression())
        return model.fit(rows.drop(columns=LABEL), rows[LABEL])

    def reference(self) -> pd.DataFrame:
        return self._payments(4_000, PHASES[0])

    def live_through(self) -> Iterator[Phase]:
        """Write each phase's days to the log, a file a day."""
        self.log_folder.mkdir(parents=True, exist_ok=True)
        for stale in self.log_folder.glob("????-??-??.parquet"):
            stale.unlink()
        for phase in PHASES:
            for _ in range(phase.days):
                self._write_day(phase)
            yield phase

    def _write_day(self, phase: Phase) -> None:
        day = _FIRST_DAY + pd.Timedelta(days=self._day)
        seconds = np.sort(self._random.integers(86_400, size=_ROWS_A_DAY))
        rows = self._payments(_ROWS_A_DAY, phase)
        rows.insert(0, "time", day + pd.to_timedelta(seconds, unit="s"))
        rows.to_parquet(self.log_folder / f"{day:%Y-%m-%d}.parquet", index=False)
        self._day += 1

    def _payments(self, rows: int, phase: Phase) -> pd.DataFrame:
        random = self._random
        fraud = random.random(rows) < phase.fraud_share
        return pd.DataFrame(
            {
                "amount": random.lognormal(np.where(fraud, 4.1, 3.7), 0.6).round(2),
                "payments_per_day": random.gamma(6, np.where(fraud, phase.fraud_pace, 4) / 6),
                "km_from_home": random.gamma(2, np.where(fraud, 20, 12)).round(1),
                "account_years": random.gamma(3, np.where(fraud, 1.4, 2)).round(1),
                LABEL: np.where(fraud, "fraud", "ok"),
            }
        )


def _free_name() -> str:
    """A ledger audits each window once, so a second demo needs a model of its own."""
    client = connect()
    names = (f"demo-{number}" if number > 1 else "demo" for number in count(1))
    return next(name for name in names if registry.alias_version(client, name, "champion") is None)
