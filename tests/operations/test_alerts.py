import logging
from dataclasses import replace
from datetime import timedelta
from typing import get_args

import pytest
from apprise.plugins.custom_json import NotifyJSON

from conformal_monitor import InputError
from conformal_monitor.alerts.channels import Alert, channels, deliver
from conformal_monitor.core.history import EventKind
from conformal_monitor.settings.combined import make_settings
from tests.operations.receiver import TOKEN
from tests.support import free_port

ALERT = Alert(
    id="abc123",
    model='churn "é" <b>',
    version=2,
    kind="breach",
    window=17,
    message="Class yes was covered 71% of the time since window 15.",
    link="http://127.0.0.1:5000/#/experiments/1/runs/r",
    details={"onset": 15},
)


def test_the_webhook_gets_the_whole_alert_as_json(receiver):
    assert deliver(ALERT, "webhook", make_settings(webhook=receiver.url)) is None
    (post,) = receiver.posts
    assert post.body.pop("format_version") == 1
    assert Alert.from_dict(post.body) == ALERT
    assert post.headers["Idempotency-Key"] == ALERT.id


def test_apprise_gets_the_message_the_link_and_the_severity(receiver):
    assert deliver(ALERT, "json", make_settings(notify=receiver.apprise_url)) is None
    (body,) = receiver.accepted
    assert body["title"] == f"{ALERT.model}: a promise is broken"
    assert body["type"] == "failure"
    assert body["message"].splitlines() == [ALERT.message, ALERT.link, "Alert abc123"]


@pytest.mark.parametrize("title_maxlen", [0, 250])
@pytest.mark.parametrize("letter", ["a", "ł"])
def test_a_long_message_is_cut_to_what_the_service_takes(
    receiver, monkeypatch, title_maxlen, letter
):
    monkeypatch.setattr(NotifyJSON, "body_maxlen", 1_024)  # as for PagerDuty
    monkeypatch.setattr(NotifyJSON, "title_maxlen", title_maxlen)
    alert = replace(ALERT, message=f"Class {letter * 5_000}")
    assert deliver(alert, "json", make_settings(notify=receiver.apprise_url)) is None
    sent = receiver.accepted[0]["message"]
    assert 950 < len(sent.encode()) <= 1_024
    assert f"Class {letter * 100}" in sent
    assert sent.endswith(f"...\n{ALERT.link}\nAlert abc123")


def test_in_a_text_message_the_link_gives_way_to_the_news(receiver, monkeypatch):
    monkeypatch.setattr(NotifyJSON, "body_maxlen", 160)
    monkeypatch.setattr(NotifyJSON, "title_maxlen", 0)
    assert deliver(ALERT, "json", make_settings(notify=receiver.apprise_url)) is None
    assert receiver.accepted[0]["message"].splitlines()[1:] == [ALERT.message, "Alert abc123"]


def test_a_webhook_that_finds_an_alert_too_large_gets_a_short_one(receiver):
    receiver.statuses = [413]
    alert = replace(ALERT, message="x" * 5_000)
    assert deliver(alert, "webhook", make_settings(webhook=receiver.url)) is None
    (body,) = receiver.accepted
    assert (body["id"], len(body["message"]), body["details"]) == (ALERT.id, 1_000, {})


@pytest.mark.parametrize("kind", get_args(EventKind))
def test_every_kind_of_event_can_be_sent(receiver, kind):
    alert = Alert("1", "churn", 1, kind, 3, "Something happened.")
    assert deliver(alert, "json", make_settings(notify=receiver.apprise_url)) is None
    assert receiver.accepted[0]["title"].startswith("churn: ")


@pytest.mark.parametrize("channel", ["webhook", "json"])
def test_a_refused_alert_is_reported_without_its_address(receiver, channel, caplog):
    caplog.set_level(logging.DEBUG)
    settings = make_settings(webhook=receiver.url, notify=receiver.apprise_url)
    receiver.statuses = [500]
    problem = deliver(ALERT, channel, settings)
    assert "HTTP 500" in problem
    assert deliver(ALERT, channel, settings) is None
    assert len(receiver.accepted) == 1
    assert TOKEN not in problem + caplog.text + repr(settings) + settings.model_dump_json()


def test_a_redirect_does_not_count_as_delivered(receiver):
    receiver.statuses = [302]
    assert "HTTP 302" in deliver(ALERT, "webhook", make_settings(webhook=receiver.url))


def test_a_receiver_that_is_down_is_reported_without_its_address():
    settings = make_settings(webhook=f"http://127.0.0.1:{free_port()}/{TOKEN}")
    problem = deliver(ALERT, "webhook", settings)
    assert "did not answer" in problem
    assert TOKEN not in problem


@pytest.mark.parametrize("written", ["${HOOK}", "$HOOK"])
def test_an_address_is_read_from_the_environment_when_sending(receiver, monkeypatch, written):
    settings = make_settings(webhook=written)
    assert "HOOK is not set" in deliver(ALERT, "webhook", settings)
    monkeypatch.setenv("HOOK", receiver.url + "\n")
    assert deliver(ALERT, "webhook", settings) is None
    assert receiver.posts[0].path == f"/hooks/{TOKEN}"


def test_a_variable_may_hold_just_the_token(receiver, monkeypatch):
    monkeypatch.setenv("PART", TOKEN)
    settings = make_settings(webhook=receiver.url.replace(TOKEN, "${PART}"))
    assert deliver(ALERT, "webhook", settings) is None
    assert receiver.posts[0].path == f"/hooks/{TOKEN}"


def test_channels_are_named_without_their_secrets():
    notify = [f"slack://{TOKEN}/a", f"slack://{TOKEN}/b", "${PAGER}", "block:slack-webhook/ops"]
    names = channels(make_settings(webhook=f"http://127.0.0.1/{TOKEN}", notify=notify))
    assert names == ["webhook", "slack", "slack-2", "PAGER", "block:slack-webhook/ops"]


def test_a_service_that_apprise_does_not_know_is_named_as_such():
    settings = make_settings(notify=f"nosuchservice://{TOKEN}")
    assert "not a URL that Apprise knows" in deliver(ALERT, "nosuchservice", settings)


@pytest.mark.parametrize("key", ["webhook", "notify"])
def test_a_malformed_address_is_refused_without_being_repeated(key):
    with pytest.raises(InputError, match=key) as refusal:
        make_settings(**{key: TOKEN})
    assert TOKEN not in str(refusal.value)


def test_a_schedule_is_an_interval_or_a_cron_line():
    assert make_settings(schedule="15min").interval == timedelta(minutes=15)
    assert make_settings(schedule="0 6 * * *").interval is None


@pytest.mark.parametrize(
    "options",
    [
        {"schedule": "often"},
        {"schedule": "0h"},
        {"schedule": 60},
        {"stale_after": 2},
        {"schedule_timezone": "Mars/Olympus"},
    ],
)
def test_a_wrong_time_is_refused_with_an_example(options):
    with pytest.raises(InputError, match="such as"):
        make_settings(**options)
