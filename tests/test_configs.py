"""The files in configs/ show every setting, at the value that its schema has."""

import re
from configparser import ConfigParser
from dataclasses import asdict

import pytest
import yaml
from running import ROOT

from sgmm.recipes.config import MODELS, SCHEMAS, CommonConfig
from sgmm.recipes.plan import with_own_settings

CONFIGS = ROOT / "configs"
GROUPS = ("adaptation", "data", "selection")
# What makes a file the choice that it is.
CHOSEN = {"name", "method", "methods", "incremental", "stored"}


def flat(values, prefix=""):
    found = {}
    for key, value in values.items():
        found |= (
            flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
        )
    return found


def shown(path, left_out=()):
    values = yaml.safe_load(path.read_text("utf-8"))
    return flat({key: values[key] for key in values.keys() - {"defaults", "hydra", *left_out}})


@pytest.mark.parametrize("command", SCHEMAS)
def test_a_command_shows_all_its_settings(command):
    schema = {
        key: value
        for key, value in asdict(SCHEMAS[command]()).items()
        if key not in (*GROUPS, "model")
    }
    assert shown(CONFIGS / "common.yaml") | shown(CONFIGS / f"{command}.yaml", GROUPS) == flat(
        schema
    )


@pytest.mark.parametrize("model", MODELS)
def test_a_model_shows_all_its_settings(model):
    assert shown(CONFIGS / f"model/{model.name}.yaml") | {"name": model.name} == flat(
        asdict(model())
    )


@pytest.mark.parametrize("group", GROUPS)
def test_a_group_shows_all_its_settings_among_its_files(group):
    schema, seen = asdict(getattr(with_own_settings(CommonConfig()), group)), set()
    for path in CONFIGS.glob(f"{group}/*.yaml"):
        values = shown(path)
        is_usual = all(values[key] in (None, schema[key]) for key in values.keys() - CHOSEN)
        assert is_usual or path.stem in ("thorough", "english"), path
        seen |= values.keys()
    assert seen == schema.keys()


def test_every_setting_has_a_comment():
    for path in {*CONFIGS.rglob("*.yaml")} - {
        CONFIGS / "recipes.yaml",
        *CONFIGS.glob("experiment/*"),
        *CONFIGS.glob("hydra/*/*"),
    }:
        lines = path.read_text("utf-8").partition("\nhydra:")[0]
        assert re.findall(r"(?m)^ *(?!name:)\w+: [^#\n]+$", lines) == [], path


def test_a_wheel_gets_every_package():
    setup = ConfigParser()
    setup.read(ROOT / "setup.cfg")
    found = {
        ".".join(path.parent.relative_to(ROOT).parts) for path in ROOT.glob("sgmm/**/__init__.py")
    }
    assert {*setup["options"]["packages"].split()} == found | {"sgmm.configs"}
