"""All models at once: the page, the Prometheus metrics and the table of windows."""

import shutil
import subprocess
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest
import yaml
from mlflow import MlflowClient
from prometheus_client.parser import text_string_to_metric_families

import conformal_monitor as cm
from conformal_monitor.jobs import wiring
from conformal_monitor.loop.overview import Fleet, Overview
from conformal_monitor.reporting.fleet import Link, fleet_page
from conformal_monitor.reporting.prometheus import prometheus_text
from conformal_monitor.reporting.tidy import write_windows
from conformal_monitor.tracking.ledger import overviews
from conformal_monitor.tracking.ledger.reader import read_summary
from conformal_monitor.tracking.ledger.writer import MlflowLedger
from tests.browser import DESKTOP, PHONE
from tests.loop.scenario import HARMFUL, HARMLESS, OPTIONS, ROWS, Model
from tests.reporting.histories import HOSTILE, Stream
from tests.support import ROOT, draw, need

RULES = ROOT / "examples" / "prometheus-rules.yml"
LINK = Link("x.html", "report at window 1,200")
AWKWARD = 'a "quoted\\" name\nü {x="1"}'


def overview(history, hours_ago=3):
    made = Overview(standing=history.standing)
    made.take_in(history.windows, datetime.now(UTC) - timedelta(hours=hours_ago))
    return made


@pytest.fixture(scope="module")
def kinds():
    models = {
        "ok": Model().live(6),
        "drift": Model().live(3).live(3, **HARMLESS),
        "breach": Model(recalibrate="never").live(3).live(3, **HARMFUL),
        "no_data": Model().live(2),
    }
    models["no_data"].append(models["no_data"].rows(ROWS).assign(y=None))
    for model in models.values():
        model.audit()
    made = {status: overview(model.history) for status, model in models.items()}
    assert [model.standing.status for model in made.values()] == list(made)
    return made


def promtool(*arguments, **more):
    need(shutil.which("promtool"), "promtool (Debian's prometheus package)")
    done = subprocess.run(["promtool", *arguments], capture_output=True, text=True, **more)
    assert done.returncode == 0, done.stdout + done.stderr


def samples(text):
    families = text_string_to_metric_families(text)
    return [sample for family in families for sample in family.samples]


@pytest.mark.parametrize("viewport", [DESKTOP, PHONE], ids=["desktop", "phone"])
@pytest.mark.parametrize("size", [1, 5, 200])
def test_the_page_lists_every_model_worst_first(kinds, show, size, viewport):
    models = {f"model {n}": list(kinds.values())[n % 4] for n in range(size)}
    page = show(fleet_page(Fleet(models, {}), dict.fromkeys(models, LINK)), viewport)
    listed = [models[name] for name in page.tab.locator("tbody th a").all_inner_texts()]
    order = ["breach", "drift", "no_data", "ok"]
    statuses = [model.standing.status for model in listed]
    assert statuses == sorted((m.standing.status for m in models.values()), key=order.index)
    headline = {1: "No sign of drift", 5: "1 of 5 models is in breach", 200: "50 of 200 models are"}
    assert headline[size] in page.tab.inner_text("h1")
    first, rates = page.tab.locator("tbody tr").first, listed[0].rates
    for text in (f"{min(c.rate for c in rates.coverage):.1%}", f"{rates.deferral:.1%}"):
        assert text in first.inner_text()
    assert "promised 90%" in first.inner_text()
    assert first.inner_text().count("3 hours ago") == 2
    assert first.locator(".trend i").count() == 6
    assert not page.overflows()


def test_a_window_that_waits_for_labels_says_how_many_it_has(show):
    model = Model().live(3)
    model.log["y"] = model.log.y.where(model.log.index < 2.25 * ROWS)
    model.audit()
    fleet = Fleet({"churn": overview(model.history)}, {})
    assert "window 3: 25.0%" in show(fleet_page(fleet, {"churn": LINK})).text
    assert 'labelled_share{model="churn"} 0.25' in prometheus_text(fleet)


def test_names_and_errors_stay_text_on_the_page(show):
    history = Stream(classes=("<b>ok", HOSTILE)).run(2).history
    fleet = Fleet({HOSTILE: overview(history)}, {"<i>broken": HOSTILE})
    page = show(fleet_page(fleet, dict.fromkeys([HOSTILE, "<i>broken"], Link('"><img src=x>', ""))))
    assert page.text.count(HOSTILE) == 2
    assert "1 of 2 models cannot be read" in page.text
    assert page.tab.locator("img, tbody b").count() == 0


def test_the_metrics_pass_promtool_and_keep_names_whole(kinds):
    history = Stream(classes=("007", AWKWARD)).run(2).history
    text = prometheus_text(Fleet(kinds | {AWKWARD: overview(history)}, {"lost": "why"}))
    promtool("check", "metrics", input=text)
    found = {
        (s.name.removeprefix("conformal_monitor_"), *s.labels.values()): s.value
        for s in samples(text)
    }
    for label, rate in history.windows[-1].verdict.coverage.items():
        assert found["coverage", label, AWKWARD] == pytest.approx(rate, abs=1e-6)
    assert {key[1:] for key, on in found.items() if key[0] == "status" and on} >= {
        (status, status) for status in kinds
    }
    assert (found["up", "lost"], found["up", "ok"]) == (0, 1)


def test_the_example_rules_fire_on_the_real_metrics(kinds, tmp_path):
    series = [
        {
            "series": s.name + "{" + ",".join(f'{k}="{v}"' for k, v in s.labels.items()) + "}",
            # promtool's clock starts at 0.
            "values": f"{0 if 'timestamp' in s.name else s.value}+0x1200",
        }
        for s in samples(prometheus_text(Fleet(kinds, {"lost": "why"})))
    ]
    soon = {
        ("ModelInBreach", "breach"),
        ("ModelDrifted", "drift"),
        ("ModelAwaitsAPerson", "no_data"),
        ("ModelUnreadable", "lost"),
    }
    later = soon | {("ModelNotAudited", name) for name in kinds}
    checks = [
        {
            "expr": 'count by (alertname, model) (ALERTS{alertstate="firing"})',
            "eval_time": time,
            "exp_samples": [
                {"labels": f'{{alertname="{alert}", model="{name}"}}', "value": 1}
                for alert, name in firing
            ],
        }
        for time, firing in {"2h": soon, "73h": later}.items()
    ]
    case = {"interval": "4m", "input_series": series, "promql_expr_test": checks}
    plan = {"rule_files": [str(RULES)], "evaluation_interval": "20m", "tests": [case]}
    (tmp_path / "test.yml").write_text(yaml.safe_dump(plan))
    promtool("check", "rules", RULES)
    promtool("test", "rules", tmp_path / "test.yml")


def test_one_table_holds_models_with_other_classes_and_windows(tmp_path):
    daily = Stream(classes=("-1", "007"), name="=SUM(A1)").run(3).history
    by_rows = Stream(classes=("a", "b", "@c"), name="pets", daily=False).run(2).history
    assert write_windows([daily, by_rows], tmp_path / "w.parquet", as_csv=False) == 5
    table = pd.read_parquet(tmp_path / "w.parquet")
    coverage = table[table.kpi == "coverage"].set_index(["model", "window", "class"])
    assert coverage.rate.to_dict() == {
        (history.name, record.number, label): rate
        for history in (daily, by_rows)
        for record in history.windows
        for label, rate in record.verdict.coverage.items()
    }
    assert (coverage.promise == 0.9).all()
    assert (table.low <= table.expected).all()
    assert (table.expected <= table.high).all()
    assert table.start.iloc[0] == pd.Timestamp("2025-01-01", tz="UTC")
    assert table.end_row.iloc[-1] == 400

    write_windows([daily, by_rows], tmp_path / "w.csv", as_csv=True)
    text = pd.read_csv(tmp_path / "w.csv", dtype={"class": str})
    assert set(text.model) == {"'=SUM(A1)", "pets"}
    assert set(text["class"].dropna()) == {"-1", "007", "a", "b", "'@c"}
    assert text.rate.to_numpy() == pytest.approx(table.rate.to_numpy())


def test_the_table_has_the_verdict_s_own_envelopes_when_days_differ(tmp_path):
    model = Model(rows=None, time="t", every="1d", unit="window")
    for day in pd.date_range("2025-01-01", periods=12):
        model.append(model.rows(ROWS, positive=(model.rng.uniform(3, 6), 3)).assign(t=day))
    model.audit()
    write_windows([model.history], tmp_path / "w.parquet", as_csv=False)
    row = pd.read_parquet(tmp_path / "w.parquet").query("`class` == '1'").iloc[-1]
    shown = model.history.windows[-1].verdict.to_frame().loc["coverage:1"]
    assert (row.low, row.high) == (shown.low / shown.total, shown.high / shown.total)


class Store:
    """Real models, and the names whose ledger had to be read for the last view of them."""

    def __init__(self, monkeypatch):
        self.rng, self.logs, self.read = np.random.default_rng(0), {}, []
        from_ledger = overviews._from_ledger
        monkeypatch.setattr(
            overviews,
            "_from_ledger",
            lambda c, name: self.read.append(name) or from_ledger(c, name),
        )

    def rows(self, n, **world):
        return pd.DataFrame(dict(zip("py", draw(self.rng, n, **world), strict=True)))

    def register(self, name):
        cm.register(name, None, self.rows(2_000), label="y", probability="p", delta=0.01)

    def audit(self, name, windows, **world):
        self.logs[name] = pd.concat([self.logs.get(name), self.rows(windows * ROWS, **world)])
        cm.audit(name, self.logs[name], recalibrate="never", **OPTIONS)

    def fleet(self):
        self.read.clear()
        return overviews.read_fleet()


@pytest.fixture
def models(store, monkeypatch):
    return Store(monkeypatch)


def test_an_overview_is_used_only_while_it_is_of_the_last_entry(models, monkeypatch):
    client = MlflowClient()
    models.register("churn")
    for windows in (15, 10):
        models.audit("churn", windows)
    kept = models.fleet().models["churn"]
    assert (models.read, kept.standing.status, list(kept.trend)) == ([], "ok", [*range(6, 26)])

    # A tag that is damaged gives way to the ledger, which says the same.
    tag = MlflowLedger(client, "churn").root.experiment, overviews.OVERVIEW_TAG
    before = client.get_experiment(tag[0]).tags[tag[1]]
    client.set_experiment_tag(*tag, "{")
    assert (models.fleet().models["churn"], models.read) == (kept, ["churn"])
    client.set_experiment_tag(*tag, before)

    # A run that ends after its commit leaves the old overview behind.
    with monkeypatch.context() as stopped:
        stopped.setattr(wiring, "keep_overview", lambda ledger: None)
        models.audit("churn", 2, **HARMFUL)
    assert (models.fleet().models["churn"].standing.status, models.read) == ("breach", ["churn"])
    models.audit("churn", 1, **HARMFUL)
    assert (list(models.fleet().models["churn"].trend), models.read) == ([*range(9, 29)], [])

    # A new champion changes the status without any entry.
    models.register("churn")
    now = models.fleet().models["churn"]
    assert (now.standing, now.rates) == (cm.history("churn").standing, None)


def test_a_model_without_a_page_beside_links_to_its_last_logged_report(models, cli, show, tmp_path):
    for name, world in {"broken": HARMFUL, "asked": {}, "quiet": {}}.items():
        models.register(name)
        models.audit(name, 3, **world)
    cm.report("asked")
    models.audit("asked", 1)
    assert cli("report", "--output", "all.html", "--pages", 0).code == 0
    page, client = show((tmp_path / "all.html").read_text()), MlflowClient()
    rows = {row.locator("a").inner_text(): row for row in page.tab.locator("tbody th").all()}
    for name in ("broken", "asked"):
        run = client.get_run(read_summary(name).run_id).info
        place = f"experiments/{run.experiment_id}/runs/{run.run_id}/artifacts/report.html"
        assert rows[name].locator("a").get_attribute("href") == f"http://127.0.0.1:5000/#/{place}"
        assert "report.html" in [file.path for file in client.list_artifacts(run.run_id)]
        assert "report at window 3" in rows[name].inner_text()
    assert rows["quiet"].locator("a").get_attribute("href").endswith("/#/models/quiet")
    assert "registry" in rows["quiet"].inner_text()


def test_the_commands_cover_every_model(models, cli, show, tmp_path):
    assert "no monitored model" in cli("report").out
    for name in ("fine", "Cards & EU", "new", "lost"):
        models.register(name)
    models.audit("fine", 2)
    models.audit("Cards & EU", 3, **HARMFUL)
    MlflowClient().delete_registered_model_alias("lost", "champion")

    done = cli("report", "--output", "page.html", "--pages", 2, "--mlflow-ui", "https://ml.test")
    assert "1 of 4 models is in breach" in done.out
    page = show((tmp_path / "page.html").read_text())
    links = page.tab.locator("tbody a")
    assert links.all_inner_texts() == ["Cards & EU", "lost", "new", "fine"]
    assert links.last.get_attribute("href") == "https://ml.test/#/models/fine"
    links.first.click()
    assert "breaks its promise" in page.tab.inner_text("h1")
    assert page.problems.pop().endswith(".html")  # the request for that report

    metrics = cli("status", "--prometheus")
    assert 'conformal_monitor_status{model="Cards & EU",status="breach"} 1.0' in metrics.out
    assert "'lost' cannot be read" in metrics.err
    assert "Cards" not in cli("status", "fine", "--prometheus").out

    assert "'lost' is left out" in cli("export", "--output", "all.csv").err
    windows = pd.read_csv("all.csv").groupby("model").window.max()
    assert windows.to_dict() == {"Cards & EU": 3, "fine": 2}
    assert cli("export", "fine", "--last", 1).code == 0
    assert set(pd.read_parquet("windows.parquet").window) == {2}
    assert cli("export", "fine", "missing").code == 2
    assert set(pd.read_parquet("windows.parquet").window) == {2}
    assert cli("export", "--output", "windows.xlsx").code == 2
