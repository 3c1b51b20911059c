import json

import numpy as np
import pandas as pd
import pytest
from mlflow import MlflowClient

import conformal_monitor as cm
from conformal_monitor.tracking.ledger.reader import read_summary
from conformal_monitor.tracking.registry.models import read_version
from tests.browser import PHONE, chromium, open_page
from tests.support import draw, draw_classes

COSTS = ("--costs", "false_negative=5", "--costs", "false_positive=1", "--costs", "deferral=0.3")
BEST = ("--best", "deferral", "--budgets", "wrong_singleton=0.06")


@pytest.fixture
def rows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    proba, y = draw(np.random.default_rng(0), 3000)
    pd.DataFrame({"p": proba, "y": y}).to_csv("rows.csv", index=False)
    return proba, y


def plan(cli, *options, data="rows.csv"):
    return cli("plan", "--data", data, "--label", "y", "--probability", "p", *options)


def test_plan_prints_the_front_within_80_columns_and_leaves_mlflow_alone(cli, rows, tmp_path):
    done = plan(cli, *COSTS)
    assert done.code == 0, done.err
    assert f"{cm.leave_one_out(*rows).rate('deferral'):.1%}" in done.out
    assert "planning aid" in done.out
    assert max(map(len, done.out.splitlines())) <= 80
    assert sorted(path.name for path in tmp_path.iterdir()) == ["plan.html", "rows.csv"]


def test_plan_as_json_holds_the_same_front_and_prices_as_python(cli, rows):
    summary = json.loads(
        plan(
            cli,
            *COSTS,
            "--front",
            "abstain",
            "--front",
            "coverage:1",
            "--front",
            "deferral",
            "--json",
        ).out
    )
    front = cm.sweep(*rows).front(["abstain", "deferral"], ["coverage:1"])
    assert [e["rates"]["deferral"] for e in summary["front"]] == front.rates("deferral").tolist()
    proba, y = rows
    paid = 5 * ((proba <= 1 / 6) & (y == 1)) + ((proba > 1 / 6) & (y == 0))
    assert summary["threshold_classifier"]["rates"]["cost"] == pytest.approx(paid.mean())
    polygon = cm.cost_polygon(cm.leave_one_out(*rows))
    assert summary["current"]["polygon"]["vertices"] == polygon.vertices().tolist()


def test_register_takes_the_setting_that_plan_called_best_and_certifies_it(cli, store, rows):
    planned = json.loads(plan(cli, *BEST, "--json").out)
    assert all(entry["rates"]["wrong_singleton"] <= 0.06 for entry in planned["front"])
    done = cli("register", "m", "--data", "rows.csv", "--label", "y", "--probability", "p", *BEST)
    assert done.code == 0, done.err
    assert "Certified: wrong_singleton at most 6%" in done.out + done.err
    audit = read_version(MlflowClient(), "m", 1).audit
    assert {str(c.label): c.alpha for c in audit.rule.by_class} == planned["best"]["alpha"]
    assert audit.table.n + sum(c.n for c in audit.rule.by_class) == pytest.approx(2000, abs=2)


def test_audits_log_the_cost_and_say_when_another_action_is_cheaper(cli, store, rows):
    log = ("m", "--data", "rows.csv", "--label", "y", "--probability", "p")
    assert cli("register", *log).code == 0
    proba, y = draw(np.random.default_rng(1), 3000)
    pd.DataFrame({"p": proba, "y": y}).to_csv("rows.csv", index=False)
    costs = [option.replace("deferral=0.3", "deferral=0.01") for option in COSTS]
    done = cli("audit", *log, "--rows", 3000, *costs)
    assert done.code == 0, done.err
    ledger = read_summary("m")
    sets = read_version(MlflowClient(), "m", 1).audit.rule.predict(proba)
    wrong = np.where(y == 1, 5, 1) * (sets.prediction != y)
    paid = np.where(sets.outcome == "singleton", wrong, 0.01).mean()
    metrics = MlflowClient().get_run(ledger.run_id).data.metrics
    assert (metrics["cost"], metrics["cost/best"]) == pytest.approx((paid, 0.01))
    assert "costs" in [event.kind for event in ledger.history.events]


def test_budgets_out_of_reach_and_too_few_rows_still_give_a_plan(cli, rows):
    budgets = ("--budgets", "deferral=0.01", "--budgets", "wrong_singleton=0.01")
    done = plan(cli, *budgets, "--alpha", "0.001", "--best", "deferral")
    assert done.code == 0, done.err
    said = " ".join(done.err.split())
    assert "the front ignores the budgets" in said
    assert "needs at least 2302" in said


def test_plan_takes_many_classes(cli, rows):
    proba, y = draw_classes(np.random.default_rng(1), 1500, 6)
    pd.DataFrame(proba).add_prefix("proba_").assign(y=y).to_csv("many.csv", index=False)
    costs = ("--costs", "wrong=1", "--costs", "deferral=0.2")
    done = cli("plan", "--data", "many.csv", "--label", "y", *costs, "--best", "cost")
    assert done.code == 0, done.err
    assert "settings are on the front" in done.out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--front", "speed"), "Unknown KPI 'speed'"),
        (("--best", "cost"), "needs costs"),
        (("--alphas", "5"), "alpha must be a number between 0 and 1"),
        (("--output", "rows.csv/plan.html"), "Give another --output"),
    ],
)
def test_options_that_make_no_sense_are_explained(cli, rows, options, message):
    done = plan(cli, *options)
    assert done.code == 2
    assert message in done.err


def test_the_page_draws_its_three_views_and_keeps_labels_as_text(cli, rows, tmp_path):
    label = "yes</script><b id=x>"
    pd.DataFrame({"p": rows[0], "y": np.array(["no", label])[rows[1]]}).to_csv("odd.csv")
    assert plan(cli, *COSTS, data="odd.csv").code == 0
    with chromium() as browser:
        page = open_page(browser, (tmp_path / "plan.html").read_text("utf-8"), tmp_path, PHONE)
        titles = page.tab.locator("figcaption b").all_inner_texts()
        assert titles[:2] == ["Wrong singleton against deferral", "The regime boundary"]
        assert page.tab.locator(".priced path.boxes").first.bounding_box()["width"] > 20
        assert label in page.text
        assert not page.tab.locator("#x").count()
        page.tab.locator(".plot").first.hover()
        assert "Deferral" in page.tab.inner_text("#tip")
        assert not page.overflows()
        assert not page.problems
