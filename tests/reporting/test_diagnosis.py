import base64
import datetime as dt
import io
import json
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from mlflow import MlflowClient

import conformal_monitor as cm
from conformal_monitor.core.diagnosis import Diagnosis
from conformal_monitor.diagnosis.ranking import rank
from conformal_monitor.jobs.diagnosis import diagnose
from conformal_monitor.settings.combined import make_settings
from conformal_monitor.tracking.registry.summaries import summarised
from tests.reporting.histories import HOSTILE


def twenty(rng, n):
    """Features of very different scales and types."""
    columns = {f"x{i}": rng.normal(size=n) * 10.0 ** (i - 7) for i in range(14)}
    columns |= {f"tail{i}": rng.pareto(1, n) for i in range(2)}
    columns |= {"count": rng.poisson(2, n), "flag": rng.random(n) < 0.3}
    columns |= {"shop": rng.choice(list("abcd"), n), "town": rng.integers(60, size=n).astype(str)}
    return pd.DataFrame(columns)


def awkward(rng, n, start):
    def gaps(values, dtype):
        return pd.array(np.where(rng.random(n) < 0.2, None, values), dtype=dtype)

    times = pd.date_range("2025-01-01", periods=start + n, freq="h", tz="UTC")[start:]
    return pd.DataFrame(
        {
            "null": None,
            "nan": np.nan,
            "constant": 7,
            "when": times,
            "day": times.strftime("%Y-%m-%d"),
            "date": times.date,
            "uuid": [f"u-{start + i}" for i in range(n)],
            "serial": rng.permutation(n) + start,
            "orderId": rng.integers(10**12, size=n),
            "clock": (start + np.arange(n)) / 7,
            "Int64": gaps(rng.integers(9, size=n), "Int64"),
            "boolean": gaps(rng.random(n) < 0.5, "boolean"),
            "text": gaps(rng.choice(["a", "b"], n), "string"),
            "category": pd.Categorical(rng.choice(["a", "b"], n)),
            "infinite": np.where(rng.random(n) < 0.05, np.inf, rng.random(n)),
            "decimal": [Decimal(int(cents)) / 100 for cents in rng.integers(999, size=n)],
            "wait": [dt.timedelta(seconds=seconds) for seconds in rng.random(n)],
            "list": [[1] * size for size in rng.integers(3, size=n)],
            "cents": rng.integers(10**9, size=n),
            "mean": rng.random(n),
            "per": rng.random(n),
            0: rng.random(n),
        }
    )


def informative(rng, n, share=0.2):
    """Indexed by true class, which ``pace`` and ``amount`` tell apart."""
    fraud = rng.random(n) < share
    columns = {"pace": rng.normal(2 * fraud), "amount": rng.normal(2 * fraud), "age": rng.random(n)}
    return pd.DataFrame(columns, index=np.where(fraud, "fraud", "ok"))


def one_class(rows):
    return rows.set_axis(["ok"] * len(rows))


def ranking(reference, current):
    return rank(one_class(reference), one_class(current))[0]


@pytest.fixture
def diagnosed(store):
    """Diagnoses into a real run, and returns the result with Evidently's page."""
    client = MlflowClient()
    run = client.create_run(client.create_experiment("diagnoses")).info.run_id

    def run_it(reference, current, **options):
        sides = (s if s.index.dtype != int else one_class(s) for s in (reference, current))
        found = diagnose(client, run, *sides, make_settings(**options), 7)
        page = found.artifact and Path(client.download_artifacts(run, found.artifact))
        return found, page and page.read_text("utf-8")

    return run_it


PLANTS = {
    "x0": lambda column, rng: column + 0.7e-7,
    "x13": lambda column, rng: column * 2,
    "tail1": lambda column, rng: column + 0.5,
    "x5": lambda column, rng: column.where(rng.random(len(column)) < 0.5),
    "shop": lambda column, rng: column.where(rng.random(len(column)) < 0.7, "new"),
    "flag": lambda column, rng: rng.random(len(column)) < 0.6,
}


@pytest.mark.parametrize("rows", [500, 5000])
@pytest.mark.parametrize("planted", PLANTS)
def test_one_shifted_feature_among_twenty_ranks_first_at_any_size(planted, rows):
    rng = np.random.default_rng(rows)
    reference, current = twenty(rng, rows), twenty(rng, rows)
    current[planted] = PLANTS[planted](current[planted], rng)
    found = ranking(reference, current)
    assert len(found.shifts) == 20
    assert [shift.feature for shift in found.shifts if shift.moved] == [planted]
    assert found.sentence.startswith(f"1 of 20 features moved: {planted} (")


def test_the_effect_is_the_share_of_rows_that_moved():
    rng = np.random.default_rng(0)
    reference = pd.DataFrame({"x": rng.normal(size=5000), "c": ["a"] * 4000 + ["b"] * 1000})
    current = pd.DataFrame({"x": rng.normal(1, size=5000), "c": ["a", "b"] * 2500})
    effects = {shift.feature: shift.effect for shift in ranking(reference, current).shifts}
    # Two unit normals one apart overlap by 61.7%.
    assert effects == {"x": pytest.approx(0.383, abs=0.02), "c": pytest.approx(0.3)}


def test_noise_in_a_small_sample_rarely_names_a_feature():
    rng = np.random.default_rng(1)

    def sample(rows):
        return pd.DataFrame(rng.normal(size=(rows, 6)), index=np.arange(rows) % 3)

    found = [rank(sample(300), sample(90))[0].shifts for _ in range(100)]
    assert sum(shifts[0].moved for shifts in found) <= 3
    # A fixed threshold would have named one nearly every time.
    assert sum(shifts[0].effect > 0.1 for shifts in found) > 90


def test_a_change_of_class_mix_moves_no_feature():
    rng = np.random.default_rng(7)
    reference, current = informative(rng, 3000), informative(rng, 2000, share=0.6)
    assert ranking(reference, current).shifts[0].moved, "it does if the classes are ignored"
    assert rank(reference, current)[0].finding.startswith("No feature moved (3 compared)")


@pytest.mark.parametrize(("before", "after"), [(0.2, 0.5), (0.04, 0.04)], ids=["mix", "rare"])
def test_a_shift_in_one_class_is_found_and_the_class_is_named(before, after):
    rng = np.random.default_rng(8)
    reference, current = informative(rng, 3000, before), informative(rng, 2000, after)
    current.loc["fraud", "pace"] -= 1.2
    found, _ = rank(reference, current)
    assert found.finding.startswith("1 of 3 features moved: pace in class fraud (median from")


def test_a_shift_in_every_class_names_none_even_if_each_is_too_small_to_show_it():
    rng = np.random.default_rng(9)
    for classes in (2, 100):
        reference, current = (
            pd.DataFrame({"x": rng.normal(mean, size=n)}, rng.integers(classes, size=n))
            for mean, n in ((0, 3000), (0.6, 600))
        )
        assert rank(reference, current)[0].finding.startswith("1 of 1 feature moved: x (median")


@pytest.mark.parametrize("classes", [2, 5])
def test_a_shift_in_every_class_names_none_even_if_the_classes_lie_apart(classes):
    rng = np.random.default_rng(11)

    def rows(n, shifts):
        y = rng.integers(classes, size=n)
        return pd.DataFrame({"x": rng.normal(2 * y + np.asarray(shifts)[y])}, y)

    reference = rows(2000, [0] * classes)
    assert rank(reference, rows(1000, [1] * classes))[0].finding.startswith(
        "1 of 1 feature moved: x (median"
    )
    assert "x in class 1 (" in rank(reference, rows(1000, np.eye(classes)[1]))[0].finding


def test_rows_that_changed_class_point_to_the_labels():
    rng = np.random.default_rng(10)
    reference, current = informative(rng, 3000), informative(rng, 2000)
    flipped = current.set_axis(np.where(rng.random(2000) < 0.2, "fraud", current.index))
    found, _ = rank(reference, flipped)
    assert found.finding.startswith("No feature moved over all rows, which points to the labels")
    assert Diagnosis.from_dict(found.to_dict()) == found


def test_rows_of_different_classes_cannot_be_compared():
    rows = informative(np.random.default_rng(11), 500)
    found, _ = rank(rows.loc["ok"], rows.loc["fraud"])
    assert (found.shifts, list(found.skipped)) == ((), ["pace", "amount", "age"])


def test_no_moved_feature_points_to_the_labels_unless_rows_are_too_few_to_tell():
    rng = np.random.default_rng(2)
    assert "labels or the concept" in ranking(twenty(rng, 3000), twenty(rng, 3000)).sentence
    few = ranking(twenty(rng, 3000), twenty(rng, 25)).sentence
    assert "can only show" in few
    assert "concept" not in few


def test_features_that_the_log_lacks_leave_the_cause_open():
    rng = np.random.default_rng(2)
    found = ranking(twenty(rng, 3000), twenty(rng, 3000).iloc[:, :2])
    assert found.finding.startswith("No feature moved (2 compared), but the log lacks 18 others")


def test_the_same_rows_in_another_format_have_not_moved():
    rng = np.random.default_rng(6)
    reference = pd.DataFrame(
        {
            "single": rng.choice([0.1, 0.2, 0.3], 900).astype("float32"),
            "last bit": rng.choice([0.1 + 0.2, 0.7], 900),
            "flag": rng.random(900) < 0.4,
            "bit": rng.random(900) < 0.4,
            "code": rng.choice(["01", "02"], 900),
            "note": rng.choice(["", "late"], 900),
            "day": pd.to_datetime(rng.choice(["2025-01-01", "2025-01-02"], 900)),
        }
    )
    current = pd.read_csv(io.StringIO(reference.to_csv(index=False, float_format="%.7g")))
    current = current.assign(flag=current.flag.astype(str).str.lower(), bit=current.bit + 0)
    found = ranking(reference, current)
    assert list(found.skipped) == ["day"]
    assert [shift.effect for shift in found.shifts] == [0] * 6


def test_awkward_columns_neither_abort_nor_vanish(diagnosed, show):
    rng = np.random.default_rng(3)
    reference = awkward(rng, 600, 0).assign(dropped=1.5, frozen=rng.random(600), lost=1.0)
    current = awkward(rng, 500, 600).assign(added=2.5, frozen=0.5, lost=None)
    found, page = diagnosed(reference, current)
    assert {name: reason.split(",")[0] for name, reason in found.skipped.items()} == {
        "null": "always missing",
        "nan": "always missing",
        "constant": "constant",
        **dict.fromkeys(["when", "day", "date"], "a date or time"),
        "uuid": "an id or free text",
        **dict.fromkeys(["serial", "orderId"], "an id"),
        "clock": "a counter or clock",
        "dropped": "absent from the current rows",
        "added": "absent from the reference rows",
    }
    compared = {shift.feature for shift in found.shifts}
    assert compared | set(found.skipped) == set(map(str, [*reference, *current]))
    assert {shift.feature for shift in found.shifts if shift.moved} == {"frozen", "lost"}
    assert "Not compared: null and nan (always missing);" in found.sentence
    assert Diagnosis.from_dict(found.to_dict()) == found
    show(page).tab.get_by_text("(2 out of").wait_for()


def test_evidentlys_page_agrees_with_the_ranking_and_keeps_markup_as_text(diagnosed, show):
    rng = np.random.default_rng(4)
    reference, current = (
        pd.DataFrame(
            {"x": rng.random(900), HOSTILE: np.where(rng.random(900) < p, HOSTILE, "<!--")},
            index=[HOSTILE, "ok", "ok"] * 300,
        )
        for p in (0.2, [0.9, 0.2, 0.2] * 300)
    )
    found, text = diagnosed(reference, current, diagnosis_rows=500)
    first = found.shifts[0]
    assert (first.feature, first.label, found.current_rows) == (HOSTILE, HOSTILE, 500)
    page = show(text)
    row = page.tab.locator("tr", has_text="onerror=alert(1)")
    assert row.inner_text().split()[-1] == f"{found.shifts[0].effect:g}"
    row.locator("button").click()
    page.tab.locator(".js-plotly-plot", has_text="onerror=alert(1)").last.wait_for()
    assert page.tab.locator("img[src^='x']").count() == 0


def test_the_ranking_survives_a_page_that_cannot_be_logged(store):
    rows = one_class(pd.DataFrame({"x": np.random.default_rng(5).random(400)}))
    with pytest.warns(cm.ConformalMonitorWarning, match="The ranking stands"):
        found = diagnose(MlflowClient(), "0" * 32, rows, rows + 1, make_settings(), 1)
    assert found.shifts[0].moved
    assert found.artifact is None


def test_nothing_to_compare_is_said(diagnosed):
    constant = pd.DataFrame({"x": [1, 1]})
    found, page = diagnosed(constant, constant)
    assert found.sentence == "No feature could be compared. Not compared: x (constant)."
    assert page is None
    with pytest.raises(cm.InputError, match="rows on both sides"):
        diagnosed(constant, constant[:0])


def test_a_reason_is_given_once_with_its_remedy():
    rng = np.random.default_rng(2)
    sentence = ranking(twenty(rng, 500), twenty(rng, 500).iloc[:, :3]).sentence
    assert sentence.count("absent from the current rows") == 1
    assert "and 12 more (absent from the current rows)" in sentence
    assert "--log-columns" in sentence


def prose(rng, n, words=8, vocabulary=range(300)):
    vocabulary = [
        "".join(rng.choice(list("abcdef"), 1)) + "xyz"[at % 3] * (at % 5) for at in vocabulary
    ]
    return pd.DataFrame(
        {"note": [" ".join(rng.choice(vocabulary, rng.poisson(words) + 1)) for _ in range(n)]}
    )


def test_free_text_is_compared_by_its_summaries():
    rng = np.random.default_rng(3)
    reference = prose(rng, 900)
    same = ranking(reference, prose(rng, 600))
    assert "only summaries of note could be compared" in same.finding
    assert not same.skipped
    longer = ranking(reference, prose(rng, 600, words=14))
    assert "note · length (median from" in longer.finding
    foreign = prose(rng, 600).note.str.replace("x", "ж")
    assert ranking(reference, foreign.to_frame()).shifts[0].feature == "note · share of non-ASCII"


def test_images_are_compared_by_their_summaries_whatever_form_they_come_in():
    from PIL import Image, ImageFilter

    def encoded(image):
        file = io.BytesIO()
        image.save(file, "PNG")
        return base64.b64encode(file.getvalue()).decode()

    pixels = np.random.default_rng(4).integers(256, size=(400, 12, 12, 3), dtype=np.uint8)
    images = [Image.fromarray(each) for each in pixels]

    def found(current):
        frames = (
            pd.DataFrame({"photo": np.fromiter(side, object)}) for side in (images[:200], current)
        )
        return ranking(*map(summarised, frames))

    assert found(map(encoded, images[200:])).finding.startswith("No feature moved (3 compared)")
    blurred = found(image.filter(ImageFilter.BLUR) for image in images[200:])
    assert {s.feature for s in blurred.shifts if s.moved} == {
        "photo · contrast",
        "photo · sharpness",
    }


def test_a_log_without_the_texts_falls_back_to_the_scores(store):
    def score(texts):
        return [1 / (1 + np.exp(6 - len(text.split()) / 1.5)) for text in texts]

    rng = np.random.default_rng(5)
    texts = prose(rng, 1200).note.tolist()
    chances = np.array(score(texts))
    cm.register("m", score, texts, label=(rng.random(1200) < chances) * 1)
    log = pd.DataFrame({"proba_1": chances**3, "y": (rng.random(1200) < chances) * 1})
    log["region"] = "EU"  # one column, as the texts were, but not they
    events = cm.audit("m", log, label="y", rows=400).events
    (message,) = [event.message for event in events if event.kind == "diagnosis"]
    assert "falls back to the scores. Moved: " in message
    assert "log_columns" in message.replace("-", "_")


def test_evidentlys_own_tests_are_run_and_stored_if_asked_for(diagnosed):
    rng = np.random.default_rng(6)
    reference, current = (twenty(rng, 1500)[["x7", "x8", "x9", "shop"]] for _ in range(2))
    assert diagnosed(reference, reference)[0].tests is None
    assert diagnosed(reference, current, evidently_tests=True)[0].tests["failed"] == []
    spoilt = current.assign(x7=current.x7 + 1, x9=np.nan)
    found, _ = diagnosed(reference, spoilt, evidently_tests=True)
    failed = " | ".join(found.tests["failed"])
    assert all(part in failed for part in ("Drift for column x7", "'x9' missing", "empty columns"))
    assert "x8" not in failed
    assert found.sentence.endswith(f"tests, {len(found.tests['failed'])} failed.")
    assert Diagnosis.from_dict(found.to_dict()) == found
    stored = json.loads(next(Path().rglob("window-7-tests.json")).read_text())["tests"]
    assert [test["name"] for test in stored if test["status"] == "FAIL"] == found.tests["failed"]
