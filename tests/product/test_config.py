from pathlib import Path

import pytest

import conformal_monitor as cm
from conformal_monitor.settings.file import Config

TWO_MODELS = """
label = "y"
rows = 100
[models.churn]
data = "logs/churn.csv"
[models.fraud]
time = "t"
every = "1d"
label = "truth"
"""


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "monitor.toml").write_text(text, encoding)
        return Config.load(tmp_path / "monitor.toml")

    return load


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_flags_win_over_a_model_s_table_and_that_over_the_top(load, encoding):
    config = load(TWO_MODELS, encoding)
    fraud = config.settings("fraud")
    assert (config.settings("churn").label, fraud.label, fraud.rows) == ("y", "truth", None)
    flagged = config.settings("fraud", {"label": "z", "rows": 5})
    assert (flagged.label, flagged.rows, flagged.every) == ("z", 5, None)


def test_paths_start_from_the_file_s_folder(load, tmp_path):
    data = load(TWO_MODELS).settings("churn").data
    assert Path(data if isinstance(data, str) else data[0]) == tmp_path / "logs" / "churn.csv"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[models.a]\nlable = 'y'", r"'lable' under \[models.a\].* Did you mean 'label'"),
        ("false_alarm = 2", "'false_alarm' is not valid"),
        ("rows = ", "not valid UTF-8 TOML"),
        ("models = ['a']", r"\[models.NAME\]"),
        ("format_version = 2\nnew_key = 1", "format version 2.* Upgrade"),
    ],
)
def test_a_wrong_file_names_the_cause(load, text, message):
    with pytest.raises(cm.InputError, match=message):
        load(text).settings()
