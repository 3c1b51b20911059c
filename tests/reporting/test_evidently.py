import math

import numpy as np
import pandas as pd
import pytest

import conformal_monitor as cm
from conformal_monitor.jobs.workspace import WorkspaceWriter
from conformal_monitor.settings.combined import make_settings
from tests.reporting.histories import HARMFUL, HOSTILE, Stream
from tests.support import draw


@pytest.fixture(scope="module")
def evidently():
    """Imported late, since that takes seconds and every worker collects this file."""
    import evidently

    return evidently


@pytest.fixture
def stream():
    return Stream()


def values(snapshot):
    return {metric["config"]["kpi"]: metric["value"] for metric in snapshot.dict()["metrics"]}


def statuses(snapshot):
    return {test.metric_config.params["kpi"]: test.status.value for test in snapshot.tests_results}


def test_evidently_imports_with_the_installed_pandas(evidently):
    assert evidently.Report([]).run(pd.DataFrame({"x": [1]})).dict()["metrics"] == []


def test_the_preset_reports_the_kpis_and_warns_outside_an_envelope(evidently, stream):
    audit, (proba, y) = stream.monitor.audit, stream.draw(2000, **HARMFUL)
    rows, table = audit.rule.predict(proba).assign(truth=y), audit.rule.audit(proba, y).table

    def run(**options):
        preset = cm.ConformalPreset(audit, label="truth", **options)
        return evidently.Report([preset], include_tests=True).run(rows)

    snapshot = run()
    keys = ["coverage:ok", "coverage:fraud", "singleton", "deferral", "wrong_singleton"]
    assert values(snapshot) == {key: table.rate(key) for key in keys}
    assert statuses(snapshot)["coverage:ok"] == "SUCCESS"
    assert statuses(snapshot)["coverage:fraud"] == "WARNING"
    assert statuses(run(critical=True))["coverage:fraud"] == "FAIL"


def test_a_kpi_takes_evidentlys_own_tests_beside_its_own_metrics(evidently, stream):
    proba, y = stream.draw(500)
    kpi = cm.ConformalKPI(
        stream.monitor.audit,
        "deferral",
        label="y",
        probability="p",
        tests=[evidently.tests.lt(0.01)],
    )
    snapshot = evidently.Report([kpi, evidently.metrics.RowCount()]).run(
        pd.DataFrame({"p": proba, "y": y})
    )
    assert statuses(snapshot) == {"deferral": "FAIL"}
    assert len(snapshot.dict()["metrics"]) == 2


@pytest.mark.parametrize("positive", ["ok", "fraud", None])
def test_columns_come_from_the_data_definition_whichever_class_is_positive(
    evidently, stream, positive
):
    audit, (proba, y) = stream.monitor.audit, stream.draw(500)
    rows = pd.DataFrame({"fraud": proba, "ok": 1 - proba, "y": y})
    task = evidently.MulticlassClassification(target="y", prediction_probas=["fraud", "ok"])
    if positive:
        task = evidently.BinaryClassification(
            target="y", prediction_probas=positive, pos_label=positive
        )
    data = evidently.Dataset.from_pandas(rows, evidently.DataDefinition(classification=[task]))
    snapshot = evidently.Report([cm.ConformalKPI(audit, "coverage:fraud")]).run(data)
    assert values(snapshot) == {"coverage:fraud": audit.rule.audit(proba, y).rate("coverage:fraud")}


def test_two_rules_in_one_report_keep_their_own_values(evidently, stream):
    audits, (proba, y) = (stream.audit(), stream.audit(**HARMFUL)), stream.draw(500)
    metrics = [cm.ConformalKPI(audit, "deferral", label="y", probability="p") for audit in audits]
    found = evidently.Report(metrics).run(pd.DataFrame({"p": proba, "y": y})).dict()["metrics"]
    assert [m["value"] for m in found] == [a.rule.audit(proba, y).rate("deferral") for a in audits]


def test_an_absent_class_is_no_data_and_markup_stays_text(evidently, show):
    stream = Stream((HOSTILE, "rare"))
    proba, y = stream.draw(300, share=0)
    preset = cm.ConformalPreset(stream.monitor.audit, label="y", probability="p")
    snapshot = evidently.Report([preset], include_tests=True).run(
        pd.DataFrame({"p": proba, "y": y})
    )
    assert math.isnan(values(snapshot)["coverage:rare"])
    assert "coverage:rare" not in statuses(snapshot)
    page = show(snapshot.get_html_str(as_iframe=False))
    page.tab.get_by_text("no data").wait_for()
    page.tab.get_by_role("tab", name="Tests").click()
    page.tab.get_by_text("inside its envelope").first.wait_for()
    assert "onerror=alert(1)" in page.text
    assert page.tab.locator("img[src^='x']").count() == 0


def test_a_missing_column_is_named(evidently, stream):
    report = evidently.Report([cm.ConformalPreset(stream.monitor.audit, label="y")])
    with pytest.raises(cm.InputError, match="proba_ok"):
        report.run(pd.DataFrame({"y": ["ok"]}))


@pytest.mark.parametrize("daily", [True, False])
def test_a_workspace_gets_each_window_once_and_a_dashboard(evidently, daily, tmp_path):
    from evidently.ui.workspace import Workspace

    windows = Stream(daily=daily).run(3).run(1, labelled=False).recalibrate().run(1).windows
    settings = make_settings(workspace=str(tmp_path / "new" / "workspace"))
    WorkspaceWriter(settings.workspace, "cards").committed(windows[:3])
    WorkspaceWriter(settings.workspace, "cards").committed(windows[1:])
    workspace = Workspace(settings.workspace)
    [project] = workspace.search_project("cards")
    runs = [workspace.get_run(project.id, run) for run in workspace.list_runs(project.id)]
    runs.sort(key=lambda run: run.timestamp)
    assert [run.name for run in runs] == [f"Window {number}" for number in range(1, 6)]
    stored = {
        tuple(
            result.metric_value_location.metric.params[key] for key in ("kpi", "part")
        ): result.value
        for result in runs[-1].metric_results.values()
    }
    verdict = windows[-1].verdict
    assert stored["deferral", "rate"] == verdict.table.rate("deferral")
    assert stored["deferral", "high"] == verdict.audit.envelope("deferral", 200).high / 200
    panels = workspace.get_dashboard(project.id).panels
    assert {tuple(line.metric_labels.values()) for p in panels for line in p.values} == set(stored)


def test_an_audit_writes_to_the_workspace_and_outlasts_one_that_fails(evidently, store, tmp_path):
    rows = pd.DataFrame(dict(zip("py", draw(np.random.default_rng(0), 2_600), strict=True)))
    options = {"label": "y", "probability": "p", "positive": 1}
    cm.register("cards", None, rows[:2_000], **options)
    cm.audit("cards", rows[2_000:2_400], rows=200, workspace=tmp_path / "space", **options)
    assert len(list((tmp_path / "space").glob("*/snapshots/*.json"))) == 2
    with pytest.warns(cm.ConformalMonitorWarning, match="Evidently workspace failed"):
        done = cm.audit("cards", rows[2_000:], rows=200, workspace="mlflow.db", **options)
    assert len(done.windows) == 1


def test_a_workspace_url_is_refused_with_the_remedy():
    with pytest.raises(cm.InputError, match="Give the folder"):
        make_settings(workspace="http://127.0.0.1:8000")
