from conformal_monitor.core.diagnosis import Diagnosis, Shift
from conformal_monitor.reporting.situation import assess
from tests.reporting.histories import HARMFUL, HARMLESS, Stream


def in_breach(**options):
    return Stream(**options).run(10).run(6, **HARMFUL)


def test_a_quiet_model_needs_nothing():
    situation = assess(Stream().run(10).history)
    assert (situation.status, situation.next_step) == ("ok", "Nothing to do.")
    assert situation.step == "nothing"


def test_a_breach_says_which_class_since_when_why_and_what_now():
    stream = in_breach(name="card fraud")
    situation, verdict = assess(stream.history), stream.windows[-1].verdict
    facts = dict(situation.facts)
    assert situation.status == "breach"
    assert situation.headline == "Version 1 breaks its promise for class fraud"
    assert f"began in window {verdict.onset} (from 2025-01-{verdict.onset}" in facts["Since"]
    assert f"alert came in window {stream.events[-1].window}" in facts["Since"]
    assert verdict.explanation in facts["Why"]
    assert "`conformal-monitor recalibrate 'card fraud' --force`" in situation.next_step


def test_harmless_drift_is_not_urgent():
    situation = assess(Stream().run(10).run(5, **HARMLESS).history)
    assert situation.status == "drift"
    assert "rebaseline cards" in situation.next_step


def test_a_breach_keeps_the_diagnosis_of_the_drift_that_came_before_it():
    found = Diagnosis((Shift("age", 0.5, 0.1, "median from 1 to 2"),), {}, 900, 900)
    stream = Stream().run(5).run(5, **HARMLESS).tell("diagnosis", "", **found.to_dict())
    situation = assess(stream.run(3, **HARMLESS).run(5, **HARMFUL).history)
    assert (situation.status, situation.incident.onset > 10) == ("breach", True)
    assert dict(situation.facts)["Features"] == found.finding


def test_a_broken_budget_is_not_sent_to_recalibration():
    situation = assess(Stream(budgets={"deferral": 0.02}).run(5).history)
    assert (situation.status, situation.headline) == ("breach", "Version 1 is over a budget")
    assert "Retrain" in situation.next_step


def test_windows_without_labels_do_not_hide_a_breach():
    situation = assess(in_breach().run(2, labelled=False).history)
    assert situation.status == "breach"
    assert "no labels" in dict(situation.facts)["No data"]


def test_a_new_version_is_not_called_ok_before_it_is_audited():
    stream = in_breach().recalibrate(**HARMFUL)
    situation = assess(stream.history)
    assert situation.status == "no_data"
    assert situation.next_step.startswith("Reload the model servers")


def test_a_mended_incident_is_still_explained_and_then_fades():
    stream = in_breach().recalibrate(**HARMFUL).run(3, **HARMFUL)
    facts = dict(assess(stream.history).facts)
    assert assess(stream.history).status == "ok"
    assert "class fraud" in facts["Last incident"]
    assert "Version 2 replaces" in facts["Ended by"]
    assert "Ended by" not in dict(assess(stream.run(25, **HARMFUL).history).facts)


def test_servers_still_on_the_broken_version_are_a_breach_that_a_reload_mends():
    stream = in_breach()
    old = stream.monitor.audit.rule
    stream.recalibrate(**HARMFUL).run(1, rule=old, **HARMFUL)
    situation = assess(stream.history)
    assert situation.status == "breach"
    assert "use version 2" in situation.next_step
