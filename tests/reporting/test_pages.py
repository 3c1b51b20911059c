import html
from dataclasses import replace

import numpy as np
import pytest

import conformal_monitor as cm
from conformal_monitor.core.diagnosis import Diagnosis, Shift
from conformal_monitor.core.history import Baseline
from conformal_monitor.reporting.distributions import score_chart
from conformal_monitor.reporting.pages import backtest_page, monitoring_page, registration_page
from tests.browser import DESKTOP, PHONE
from tests.reporting.histories import HARMFUL, HOSTILE, Stream
from tests.support import draw

REGIONS = [("region", "north"), ("region", "south")]


@pytest.fixture(scope="module")
def breach():
    return Stream().run(12, segments=REGIONS).run(6, segments=REGIONS, **HARMFUL).history


@pytest.fixture(scope="module")
def long():
    stream = Stream(daily=False)
    for turn in range(5):
        now, then = (HARMFUL, {}) if turn % 2 else ({}, HARMFUL)
        stream.run(195, **now).run(4, positive=(2, 5)).recalibrate(**then)
    return stream.run(5, positive=(2, 6)).history


def drawn(page):
    """For each visible chart, the extent of what its data paths paint."""
    return page.tab.evaluate(
        """[...document.querySelectorAll('.chart')].filter(c => c.offsetParent).map(chart =>
            Math.max(0, ...[...chart.querySelectorAll('path.main')].map(
                path => path.getBoundingClientRect().width)))"""
    )


@pytest.mark.parametrize("viewport", [DESKTOP, PHONE], ids=["desktop", "phone"])
def test_the_verdict_and_next_step_are_on_the_first_screen(show, breach, viewport):
    page = show(monitoring_page(breach), viewport)
    assert page.tab.inner_text("h1") == "Version 1 breaks its promise for class fraud"
    assert "Breach" in page.tab.inner_text(".badge")
    step = page.tab.locator(".next")
    assert "recalibrate cards" in step.inner_text()
    assert step.bounding_box()["y"] + step.bounding_box()["height"] < viewport["height"] / 2
    assert len(drawn(page)) == 8
    assert min(drawn(page)) > 80
    assert not page.overflows()


def test_hover_gives_the_counts_of_the_window_under_the_pointer(show, breach):
    page = show(monitoring_page(breach))
    plot = page.tab.locator(".chart", has_text="Coverage of class fraud").locator(".plot")
    width = plot.bounding_box()["width"]
    plot.hover(position={"x": width * 14.5 / 18, "y": 40})
    verdict = breach.windows[14].verdict
    [found] = verdict.audit.compare(verdict.table, ["coverage:fraud"])
    tip = page.tab.inner_text("#tip")
    assert "window 15" in tip
    assert f"{found.count} of {found.total}" in tip
    assert f"Envelope {found.low} to {found.high}" in tip


def test_a_point_is_drawn_at_its_rate_on_the_labelled_axis(show):
    history = Stream().run(1).history
    page = show(monitoring_page(history))
    chart = page.tab.locator(".chart", has_text="Deferral")
    ticks = {
        float(tick.inner_text().rstrip("%")) / 100: tick.bounding_box()["y"]
        for tick in chart.locator(".y").all()
    }
    dot = chart.locator(".dots.main").evaluate("dot => dot.getBoundingClientRect().y")
    rate = history.windows[0].verdict.table.rate("deferral")
    assert dot == pytest.approx(np.interp(rate, list(ticks), list(ticks.values())), abs=4)


def test_the_table_adds_up_the_windows_since_the_onset(show, breach):
    onset = breach.windows[-1].verdict.onset
    counts = sum(record.verdict.table.counts for record in breach.windows[onset - 1 :])
    page = show(monitoring_page(breach))
    cells = page.tab.locator(".grid", has_text="The set holds").locator("td").all_inner_texts()
    assert [int(cell.split()[0].replace(",", "")) for cell in cells] == counts.ravel().tolist()
    assert "▲" in cells[1]
    assert "north" in page.text


def test_a_recalibration_is_marked_and_shown_before_and_after(show):
    stream = Stream().run(12).run(6, **HARMFUL).recalibrate(**HARMFUL).run(6, **HARMFUL)
    page = show(monitoring_page(stream.history))
    assert {"breach", "v2"} <= set(page.tab.locator(".chart >> nth=0").inner_text().split())
    assert page.tab.locator(".chart >> nth=0").locator("path.onset").count() == 1
    before, after = (stream.events[-1].details[side]["deferral"] for side in ("before", "after"))
    assert f"{before:.1%} → {after:.1%}" in page.text
    assert "▲" not in page.tab.locator(".grid:visible", has_text="The set holds").inner_text()
    page.tab.get_by_text("Last incident: version 1").click()
    assert "▲" in page.tab.locator(".grid:visible", has_text="The set holds").inner_text()


def test_a_report_of_a_thousand_windows_is_small_and_opens_on_the_recent_ones(show, long):
    text = monitoring_page(long)
    assert len(long.windows) == 1000
    assert len(text.encode()) < 500_000
    page = show(text, PHONE)
    points = "JSON.parse([...document.querySelectorAll('.plot')].find(p => p.offsetParent)"
    points += ".dataset.tips).length"
    assert page.tab.evaluate(points) == 60
    page.tab.get_by_text("Windows 1 to 1000", exact=True).click()
    assert 100 < page.tab.evaluate(points) < 140
    assert not page.overflows()


def test_many_alerts_become_a_strip_that_leaves_the_data_in_view(show):
    stream = Stream()
    for _ in range(9):
        stream.run(3, positive=(2, 5)).recalibrate()
    page = show(monitoring_page(stream.history))
    chart = page.tab.locator(".chart").first
    assert chart.locator("path.line.breach").count() == 0
    strip, plot = (chart.locator(part).bounding_box() for part in (".strip.breach", ".plot"))
    assert 0 < strip["height"] < plot["height"] / 10
    assert "in breach" in page.tab.inner_text(".legend")


def test_a_report_does_not_grow_with_the_rows():
    few, many = (len(monitoring_page(Stream(rows=n).run(20).history)) for n in (200, 250_000))
    assert many < 1.1 * few


def test_fifty_classes_show_those_in_breach_first(show):
    stream = Stream([f"product {number}" for number in range(50)], rows=2000)
    history = stream.run(2).run(4, signal=2.2).history
    page = show(monitoring_page(history), PHONE)
    broken = history.windows[-1].verdict.broken
    charted = page.tab.locator("figcaption b", has_text="Coverage of class").all_inner_texts()
    assert len(charted) == 4 <= len(broken)
    assert {title.removeprefix("Coverage of class ") for title in charted} <= set(broken)
    assert page.tab.locator(".grid", has_text="Right singleton").locator("tbody tr").count() == 50
    assert not page.overflows()


def test_markup_in_names_labels_segments_and_columns_stays_text(show):
    stream = Stream((HOSTILE, "<b>'\"&"), name=HOSTILE)
    stream.run(3, segments=[(HOSTILE, HOSTILE)]).run(5, segments=[(HOSTILE, HOSTILE)], **HARMFUL)
    found = Diagnosis((Shift(HOSTILE, 0.5, 0.1, HOSTILE),), {HOSTILE: "constant"}, 9, 9, HOSTILE)
    history = stream.tell("diagnosis", found.sentence, **found.to_dict()).recalibrate().history
    audit = stream.monitor.audit
    for text in (
        monitoring_page(history),
        backtest_page(history, history),
        registration_page(HOSTILE, 1, audit),
    ):
        page = show(text, PHONE)
        page.tab.locator(".plot >> nth=0").hover()
        assert page.tab.inner_text("header strong") == HOSTILE
        assert page.tab.locator("img, a").count() == 0
        assert page.tab.locator("script").count() == 1
        assert "<b>'\"&" in page.text
        assert not page.overflows()


def test_the_page_works_in_a_frame_that_allows_only_scripts(show, breach):
    source = html.escape(monitoring_page(breach))
    page = show(f'<iframe sandbox="allow-scripts" width=800 height=800 srcdoc="{source}"></iframe>')
    frame = page.tab.frame_locator("iframe")
    frame.locator(".plot >> nth=0").hover()
    assert "Envelope" in frame.locator("#tip").inner_text()


def test_the_backtest_page_sets_the_loop_against_the_frozen_rule(show):
    frozen = Stream().run(5).run(30, **HARMFUL).history
    loop = Stream().run(5).run(2, **HARMFUL).recalibrate(**HARMFUL).run(28, **HARMFUL).history
    covered, total = np.sum([w.verdict.table.count("coverage:fraud") for w in frozen.windows], 0)
    page = show(backtest_page(loop, frozen))
    assert f"frozen rule {covered / total:.1%}" in page.text
    assert "1 recalibration." in page.text
    assert min(drawn(page)) > 80
    assert "below the promise for class fraud" in show(backtest_page(frozen, None)).text


def test_the_registration_page_states_the_promise_and_the_envelopes(show):
    audit = Stream().audit()
    page = show(registration_page("cards", 3, audit), PHONE)
    envelope = audit.envelope("deferral", 1000)
    assert "at least 90%" in page.tab.inner_text("h1")
    assert f"{envelope.low} to {envelope.high}" in page.text
    assert f"probability ≥ {1 - audit.rule.thresholds['fraud']:.4g}" in page.text
    assert min(drawn(page)) > 80
    assert not page.overflows()


def test_a_leave_one_out_page_says_that_it_certifies_nothing():
    proxy = cm.leave_one_out(*draw(np.random.default_rng(0), 300))
    assert "no certificate" in registration_page("cards", 1, proxy)


@pytest.mark.parametrize("label", ["ok", "fraud"])
def test_a_histogram_holds_the_rows_between_its_labelled_edges(label):
    stream = Stream()
    audit, (proba, y) = stream.monitor.audit, stream.draw(3000)
    own = (proba if label == "fraud" else 1 - proba)[y == label]
    chart = score_chart(audit.rule, label, audit.rule.count(proba, y), audit.counts)
    assert chart.note.startswith(f"{(1 - own > audit.rule.thresholds[label]).sum()} of")
    for _, _, tip in chart.tips:
        _, low, _, high, _, count = tip.replace(":", "").split()[:6]
        assert ((float(low) < own) & (own <= float(high))).sum() == pytest.approx(int(count), abs=8)


def coarse(rng, n):
    proba, y = draw(rng, n)
    return np.round(proba * 2) / 2, y


def saturated(rng, n):
    return draw(rng, n, negative=(0.05, 9), positive=(9, 0.05))


@pytest.mark.filterwarnings("ignore::conformal_monitor.ConformalMonitorWarning")
@pytest.mark.parametrize("rows", [coarse, saturated])
def test_tied_and_saturated_scores_and_empty_windows_are_drawn(show, rows):
    rng, stream = np.random.default_rng(0), Stream((0, 1))
    stream.register(cm.calibrate(*rows(rng, 1000)).audit(*rows(rng, 1000)))
    stream.run(1, rows=0).run(1, rows=1).run(1, labelled=False).run(2, share=0)
    text = monitoring_page(stream.history)
    assert "no data" in show(text).text
    assert "nan" not in text.partition("<main>")[2].partition("</main>")[0]


def test_a_champion_with_other_classes_still_gets_its_report():
    history = Stream().run(3).run(5, **HARMFUL).history
    three = Stream(("a", "b", "c")).run(1)
    baselines = history.baselines | {2: Baseline(2, 2, three.monitor.audit, 9)}
    part = replace(three.windows[0].parts[0], baseline=2, version=2)
    adopted = replace(history, baselines=baselines, champion=2)
    assert "Coverage of class fraud" in monitoring_page(adopted)
    windows = (*history.windows, replace(three.windows[0], number=9, parts=(part,)))
    assert "Coverage of class c" in monitoring_page(
        replace(adopted, windows=windows, standing=three.history.standing)
    )
