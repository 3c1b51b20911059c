"""By every route, the base model gets the very values that it gets from the user's own frame."""

import hashlib
import json
import sys
from decimal import Decimal

import cloudpickle
import httpx
import mlflow
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import conformal_monitor as cm
from conformal_monitor.core.errors import ConformalMonitorWarning
from conformal_monitor.data.log import open_log
from conformal_monitor.data.parsing.features import FeatureReader
from conformal_monitor.tracking.flavor.folder import BASE, read_serving
from conformal_monitor.tracking.packaging.describing import describe
from conformal_monitor.tracking.registry.scorer import StoredScorer
from tests import servers
from tests.data.logs import counts, settings_for, to_database
from tests.flavor.support import audit_of, serving

ROWS = 120
SEEDS = [1, 2, 3]
TEXTS = {
    "region": ["NA", "EU", "null", "None", "-", "?"],
    "zip": ["02134", "10001", "007", "7"],
    "digits": ["1.1", "1.10", "1e3", "12345678901234567890"],
    "flags": ["True", "true", "FALSE"],
    "spaces": [" North", "North", "North ", " "],
    "marks": ['a,b;"c"', "it's", "two\nlines", "\\", "süd \u6771", "#1", "2025-01-31"],
    "blank": ["", "a"],
    "with_none": [None, "a", "NA"],
    "with_nan": [np.nan, "1", "2"],
}


def awkward_rows(seed):
    rng = np.random.default_rng(seed)

    def drawn(values, dtype=object):
        return pd.Series(rng.permutation(np.resize(np.array(values, object), ROWS))).astype(dtype)

    # From before the clocks change in Paris until after.
    hours = pd.to_timedelta(rng.integers(24 * 60, size=ROWS) * 3_601, unit="s")
    times = pd.Series(pd.Timestamp("2025-03-01") + hours).dt.as_unit("us")
    return pd.DataFrame(
        {name: drawn(values) for name, values in TEXTS.items()}
        | {
            "category": drawn(["NA", "01", "b"]).astype(pd.CategoricalDtype(["b", "NA", "01"])),
            "double": np.where(rng.random(ROWS) < 0.1, np.nan, rng.normal(size=ROWS)),
            "single": rng.normal(size=ROWS).astype(np.float32),
            "whole": rng.integers(-(10**6), 10**6, ROWS),
            "gappy": drawn([None, 1, 2**53 + 1], "Int64"),
            "truth": rng.random(ROWS) < 0.5,
            "maybe": drawn([None, True, False]),
            "money": drawn([Decimal("0.1"), Decimal("12.5")]),
            "naive": times,
            "zoned": times.dt.tz_localize("UTC").dt.tz_convert("Europe/Paris"),
            "day": times.dt.date,
        }
    )


def fingerprints(rows):
    """Probabilities that change with the type or the value of any cell."""
    types = str(rows.dtypes.map(repr).tolist())
    cells = zip(*(rows[name].tolist() for name in rows), strict=True)
    digests = [hashlib.sha256(f"{types}{row}".encode()).digest() for row in cells]
    return np.array([int.from_bytes(digest[:4]) / 2**32 for digest in digests])


@pytest.fixture(scope="module")
def model(tmp_path_factory):

    class Sensitive(mlflow.pyfunc.PythonModel):
        def predict(self, context, model_input, params=None):
            return fingerprints(model_input)

    folder, rows = tmp_path_factory.mktemp("round-trips"), awkward_rows(0)
    module = sys.modules[__name__]
    cloudpickle.register_pickle_by_value(module)
    mlflow.pyfunc.save_model(str(folder / "base"), python_model=Sensitive(), pip_requirements=[])
    cloudpickle.unregister_pickle_by_value(module)
    p = np.linspace(0, 1, 400).reshape(200, 2).T.ravel()
    audit = audit_of(p, (p > 0.5) * 1)
    cm.save_model(str(folder / "base"), folder / "model", audit=audit, input_example=rows)
    return folder / "model"


@pytest.fixture(scope="module")
def spark():
    with servers.spark_cluster() as session:
        yield session


@pytest.fixture(scope="module")
def server(model):
    with serving(model, model.parent / "server") as (url, _):
        yield url


def as_records(rows):
    plain = rows.astype(object).where(rows.notna(), None).to_dict("records")
    return json.loads(json.dumps(plain, default=str))


def exact(rows):
    """Excel, and MLflow's server where there are gaps, would round long numbers to floats."""
    return rows.assign(gappy=rows.gappy.astype(object).map(str, na_action="ignore"))


def saved(rows, route, folder, request):
    """The options by which an audit finds the rows, once they have taken that route."""
    path = folder / f"log.{route.split()[-1]}"
    if route in ("frame", "arrow table"):
        return {"source": rows if route == "frame" else pa.table(rows)}
    if route in ("sqlite", "postgres", "mysql"):
        url = f"sqlite:///{path}" if route == "sqlite" else request.getfixturevalue(route)
        return {"source": to_database(url, log=for_database(rows, route)), "table": "log"}
    if route.endswith("jsonl"):
        path.write_text("".join(f"{json.dumps(record)}\n" for record in as_records(rows)))
    elif route == "json":
        path.write_text(json.dumps(as_records(rows)))
    elif route == "european csv":
        options = {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y %H:%M:%S"}
        rows.to_csv(path, index=False, encoding="utf-16", **options)
    elif route == "xlsx":
        texts = {name: rows[name].map(str, na_action="ignore") for name in ("double", "zoned")}
        exact(rows).assign(**texts).to_excel(path, index=False)
    elif route == "feather":
        rows.to_feather(path)
    else:
        getattr(rows, f"to_{path.suffix[1:]}")(path, index=False)
    if route.startswith("spark"):
        request.getfixturevalue("spark")
        return {"source": path, "engine": "spark"}
    return {"source": path}


def for_database(rows, route):
    """What the drivers would refuse or round, as their users write it."""
    rows = rows.assign(money=rows.money.map(str), single=rows.single.astype(float))
    return rows if route == "postgres" else rows.assign(zoned=rows.zoned.map(str))


ROUTES = [
    *("frame", "arrow table", "csv", "european csv", "jsonl", "json", "xlsx", "parquet", "feather"),
    *("sqlite", "postgres", "mysql", "spark parquet", "spark csv", "spark jsonl", "rest"),
]


@pytest.mark.parametrize("route", ROUTES)
def test_every_route_gives_the_base_model_the_values_of_the_frame(route, model, tmp_path, request):
    serves = read_serving(model)
    scorer = StoredScorer(model / BASE, serves.scores, serves.columns, (0, 1))
    rule = cm.load_model(str(model)).rule
    for seed in SEEDS[: 1 if route.startswith("spark") else None]:
        rows = awkward_rows(seed)
        want = fingerprints(rows)
        if route == "rest":
            url = request.getfixturevalue("server")
            answer = httpx.post(url, json={"dataframe_records": as_records(exact(rows))})
            assert [case["proba_1"] for case in answer.json()["predictions"]] == want.tolist()
            continue
        log = rows.assign(y=(want > 0.5) * 1, at=1_700_000_000 + np.arange(ROWS))
        options = saved(log, route, tmp_path, request)
        source = options.pop("source")
        options |= {
            "probability": None,
            "time": "at",
            "every": "1d",
            "complete_until": "2023-11-15",
        }
        if not route.startswith("spark"):  # whose executors score the rows only when counting
            with open_log(settings_for(**options), (0, 1), source, lambda: scorer) as read:
                assert read.rows(1, 1).proba[:, 1].tolist() == want.tolist()
        found = counts(source, rule, scorer=lambda: scorer, **options)
        assert found == [rule.count(want, log.y)]


def read_as(registered, written, **options):
    """A CSV's cells, for a column that was ``registered`` so."""
    column = describe("x", pd.Series(registered, dtype=options.pop("dtype", None)))
    reader = FeatureReader("x", column, untyped=True, blurred=True, **options)
    return column.convert(reader.read(pd.Series(written, dtype=object))).tolist()


@pytest.mark.parametrize(
    ("registered", "written", "meant"),
    [
        ([0.5], ["1.234,5", "2,25", " 3 "], [1234.5, 2.25, 3]),
        ([0.5], ["1,234.5", "\u22122"], [1234.5, -2]),
        ([0.5], ["1 000,5", "2"], [1000.5, 2]),
        ([5], ["1,234", "12"], [1234, 12]),
        ([True], ["TRUE", "0"], [True, False]),
        (["a", "b"], [" a", " b"], ["a", "b"]),
        (["a"], ["NA"], ["NA"]),
        (
            [pd.Timestamp(0)],
            ["1/13/2025", "1/2/2025"],
            pd.to_datetime(["2025-01-13", "2025-01-02"]),
        ),
    ],
)
def test_registration_settles_how_a_cell_is_meant(registered, written, meant):
    assert read_as(registered, written) == list(meant)


def test_a_word_is_a_gap_if_registration_saw_gaps_and_not_that_word():
    assert read_as(["NA", None], ["NA", "NULL", None], dtype=object) == ["NA", None, None]


def test_spaces_that_registration_did_not_see_are_kept_and_mentioned():
    with pytest.warns(ConformalMonitorWarning, match="spaces around them, such as 'b '"):
        assert read_as(["a", "b"], ["a", "b "]) == ["a", "b "]


def test_accents_apart_from_their_letters_are_kept_and_mentioned():
    with pytest.warns(ConformalMonitorWarning, match="accents written apart"):
        assert read_as(["s\u00fcd"], ["su\u0308d"]) == ["su\u0308d"]


@pytest.mark.parametrize(
    ("registered", "written", "message"),
    [
        (["", None, "a"], ["a", None], "both empty text and gaps"),
        ([0.5], ["1,234", "12"], "'1,234' could have a decimal mark"),
        ([5], ["1.234", "12"], "'1.234' could have a decimal mark"),
        ([0.5], ["1", "high"], "'high' is not a number"),
        ([True], ["true", "yes"], "'yes' is neither true nor false"),
        ([pd.Timestamp(0)], ["1/2/2025"], "day or the month first"),
    ],
)
def test_what_nothing_settles_is_refused(registered, written, message):
    with pytest.raises(cm.InputError, match=message):
        read_as(registered, written)


FITTED_ON = {
    "zip codes": ["10001", "94105", "60601"],
    "padded": ["02134", "10001", "00501"],
    "numbers": [2134, 10001, 501],
    "versions": ["1.1", "1.10", "2"],
    "truth words": ["True", "False", "True"],
    "region": ["NA", "EU", "APAC"],
    "spaces": [" a", " b", " c"],
    "none": [None, "a", "b"],
    "nan": [np.nan, "a", "b"],
    "blank": ["", "a", "b"],
}


@pytest.mark.parametrize("form", ["csv from R", "parquet"])
def test_registering_from_a_file_asks_the_model_how_it_knows_each_column(form, store):
    rng = np.random.default_rng(0)
    codes = rng.integers(3, size=(len(FITTED_ON), 600))
    columns = zip(FITTED_ON.items(), codes, strict=True)
    rows = pd.DataFrame(
        {n: pd.Series(np.array(v, object)[c], dtype=object) for (n, v), c in columns}
    )
    rows = rows.astype({"numbers": int}).assign(
        imputed=rows["nan"][::-1].to_numpy(), n=codes[0] + 1
    )
    y = (codes == 0).sum(axis=0) + rng.normal(size=600) > 3.3
    imputing = make_pipeline(
        SimpleImputer(strategy="most_frequent"), OneHotEncoder(handle_unknown="ignore")
    )
    encoders = make_column_transformer(
        (OneHotEncoder(handle_unknown="ignore"), list(FITTED_ON)),
        (imputing, ["imputed"]),
        remainder="passthrough",
    )
    classifier = make_pipeline(encoders, LogisticRegression()).fit(rows, y)
    log = rows.assign(y=y)
    if form == "parquet":
        log.to_parquet("rows")
    else:
        log = log.assign(numbers=log.numbers.map("{:05}".format))
        log.to_csv("rows", index=False, na_rep="NA")
    served = cm.load_model(cm.register("m", classifier, "rows", label="y").model_uri)
    np.testing.assert_allclose(served.predict_proba(rows), classifier.predict_proba(rows))
    scored = pd.DataFrame({"p": classifier.predict_proba(rows)[:, 1], "y": y})
    want = cm.load_model(cm.register("n", None, scored, label="y", probability="p").model_uri)
    assert served.rule.thresholds == pytest.approx(want.rule.thresholds)
    audited = [
        cm.audit("m", "rows", label="y", rows=600),
        cm.audit("n", scored, label="y", probability="p", rows=600),
    ]
    assert len({str(result.to_frame().filter(like="coverage")) for result in audited}) == 1
