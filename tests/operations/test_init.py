import re
import tomllib
from collections import Counter
from pathlib import Path

import pytest

from conformal_monitor.settings.combined import Settings
from conformal_monitor.settings.file import Config
from conformal_monitor.settings.section import Section
from conformal_monitor.settings.template import commented_config, has_default
from tests.operations import option_tables

LINES = dict(re.findall(r"^# (\w+) = (.*)$", commented_config(), re.M))
# Options that are refused without another.
PARTNERS = {"every": "time"}


@pytest.fixture(autouse=True)
def _empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_file_that_init_writes_changes_no_default(cli):
    assert cli("init").code == 0
    assert Config.load(None).settings() == Settings()


@pytest.mark.parametrize("key", Settings.model_fields)
def test_each_option_works_as_init_shows_it(key):
    keys = filter(None, [key, PARTNERS.get(key)])
    Path("monitor.toml").write_text("\n".join(f"{each} = {LINES[each]}" for each in keys))
    value, field = getattr(Config.load(None).settings(), key), Settings.model_fields[key]
    shows_an_example = bool(field.examples) and not has_default(field)
    assert (value != getattr(Settings(), key)) == shows_an_example


def test_no_section_hides_an_option_or_a_validator_of_another():
    names = Counter(
        name
        for section in Settings.__bases__
        for name in (
            *section.model_fields,
            *section.__pydantic_decorators__.field_validators,
            *section.__pydantic_decorators__.model_validators,
        )
    )
    shared = Section.__pydantic_decorators__.model_validators
    assert [name for name, count in names.items() if count > 1 and name not in shared] == []


def test_the_first_section_is_enough_for_labels_from_a_second_source():
    first = commented_config().split("## ---- ")[1]
    assert first.startswith("Start here")
    assert {"data", "labels", "label", "id", "every"} <= set(re.findall(r"^# (\w+) =", first, re.M))


def test_any_model_name_gets_its_table(cli):
    name = 'team.churn "EU" é'
    assert cli("init", name, "--config", "sub/other.toml").code == 0
    assert tomllib.loads(Path("sub/other.toml").read_text())["models"] == {name: {}}


def test_init_never_overwrites_a_config(cli):
    Path("monitor.toml").write_text("rows = 5")
    refused = cli("init")
    assert refused.code == 2
    assert "exists" in refused.err
    assert Path("monitor.toml").read_text() == "rows = 5"


def test_the_docs_list_every_option_as_it_is():
    remedy = "Run: python -m tests.operations.option_tables"
    assert option_tables.PAGE.read_text() == option_tables.page(), remedy
