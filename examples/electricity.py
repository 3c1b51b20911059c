"""The whole loop on real data: does the price of electricity in New South Wales go up or down?

Trains on the first fifth of the data, registers the model on the next six weeks, then audits the
rest week by week. It alerts at first, and then repairs too. Results go to the MLflow store in use.

    python examples/electricity.py [--data elec2.csv.gz] [--weeks 30]

The data are M. Harries's (1999), as normalised by A. Bifet: OpenML data set 151.
"""

import argparse

import pandas as pd
from sklearn.datasets import fetch_openml
from sklearn.ensemble import HistGradientBoostingClassifier

import conformal_monitor as cm

WEEK = 336  # a row every half hour
ALERTS_ONLY = 20  # weeks
LABEL = "class"


def load(path: str | None) -> pd.DataFrame:
    rows = pd.read_csv(path) if path else fetch_openml(data_id=151, as_frame=True).frame
    return rows.astype({column: float for column in rows if column != LABEL} | {LABEL: str})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", help="a CSV copy of the data (default: download from OpenML)")
    parser.add_argument("--name", default="electricity", help="the registered model's name")
    parser.add_argument("--weeks", type=int, help="audit only so many weeks")
    arguments = parser.parse_args()

    rows = load(arguments.data)
    trained, calibrated = len(rows) // 5, len(rows) // 5 + 6 * WEEK
    training, reference, stream = rows[:trained], rows[trained:calibrated], rows[calibrated:]
    if arguments.weeks:
        stream = stream[: arguments.weeks * WEEK]

    model = HistGradientBoostingClassifier(random_state=0)
    model.fit(training.drop(columns=LABEL), training[LABEL])
    print(cm.register(arguments.name, model, reference, label=LABEL))

    # Weeks differ so much here that a breach takes long to prove. Left to itself, the loop repairs
    # a class before that, as soon as it owes too many misses. So it begins with alerts only.
    options = {"label": LABEL, "rows": WEEK}
    watched = cm.audit(arguments.name, stream[: ALERTS_ONLY * WEEK], recalibrate="never", **options)
    if not watched.windows:
        print(f"These weeks are in the ledger of {arguments.name!r} already. Use another --name.")
        return
    cm.audit(arguments.name, stream, **options)
    result = cm.history(arguments.name, last=len(stream) // WEEK)
    print()
    for event in result.events:
        if event.kind in ("breach", "promoted"):
            print(f"Week {event.window:>3}  {event.message.partition('. ')[0]}.")

    audited = stream[: len(result.windows) * WEEK]
    first_rule = result.windows[0].verdict.audit.rule
    frozen = first_rule.audit(model.predict_proba(audited.drop(columns=LABEL)), audited[LABEL])
    tables = [window.verdict.table for window in result.windows]
    kept_honest = sum(tables[1:], tables[0])
    versions = len({window.version for window in result.windows})
    print(f"\nOver {len(tables)} weeks:")
    print(f"{'':<16}{'frozen':>8}{f'{versions} versions':>14}")
    for kpi in ("coverage:DOWN", "coverage:UP", "deferral"):
        print(f"{kpi:<16}{frozen.rate(kpi):>8.1%}{kept_honest.rate(kpi):>14.1%}")
    print(f"\nSee it all with: conformal-monitor report {arguments.name} --output report.html")


if __name__ == "__main__":
    main()
