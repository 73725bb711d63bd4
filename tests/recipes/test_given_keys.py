"""A key that is given is used or refused, and the results record what was used."""

from dataclasses import replace

import hydra
import pytest
from running import QUICK, TINY, refusal, results_in

from sgmm import Recognizer
from sgmm.cli import main
from sgmm.recipes.config import CONFIGS, REMOVED, register, settings_of
from sgmm.recipes.plan import as_configured
from sgmm.recognition.passes import Adaptation
from sgmm.selection.methods import SelectionSettings


@pytest.fixture(scope="module")
def unusual(trained, tmp_path_factory):
    """A recognizer whose own settings are not the defaults."""
    folder, own = tmp_path_factory.mktemp("unusual"), Recognizer.load(trained, "cpu")
    adaptation = Adaptation(["cmllr"], rounds=3, passes=1, cmllr_prior=90.0)
    replace(own, adaptation=adaptation, selection=SelectionSettings("ubm", top=3)).save(folder)
    return folder


def composed(*keys):
    register()
    with hydra.initialize_config_dir(str(CONFIGS), version_base="1.3"):
        return settings_of(hydra.compose("evaluate", ["recognizer=any", *keys]))


def test_a_default_value_wins_over_a_stored_one_and_is_recorded(unusual, workspace, tmp_path):
    keys = [*TINY, f"recognizer={unusual}", "decode_test=false", "adaptation.rounds=1"]
    config = workspace.run("evaluate", tmp_path, *keys, "data.max_unknown=0.5")["config"]
    assert (config["adaptation"]["rounds"], config["adaptation"]["cmllr_prior"]) == (1, 90)
    assert (config["selection"]["method"], config["selection"]["top"]) == ("ubm", 3)
    assert config["data"]["max_unknown"] != 0.5
    assert "data.max_unknown is for training" in " ".join(results_in(tmp_path)["notes"])


def test_only_the_keys_that_are_given_change_a_recognizers_own(unusual):
    own = Recognizer.load(unusual, "cpu")
    used = as_configured(own, composed("adaptation.rounds=1", "selection.top=8"))
    assert used.adaptation == replace(own.adaptation, rounds=1)
    assert used.selection == replace(own.selection, top=8)
    assert as_configured(own, composed("adaptation.methods=[]")).adaptation is None
    assert as_configured(own, composed("adaptation=cmllr")).adaptation.rounds == 1


def test_a_corpus_leaves_a_stored_search_alone():
    assert composed("data=librispeech").search == composed().search


@pytest.mark.parametrize(
    ("command", "key"),
    [
        ("evaluate", "adaptation.rounds=2"),
        ("evaluate", "selection.top=2"),
        ("quantize", "data.root=talks"),
        ("quantize", "noise.snr=[5,9]"),
        ("quantize", "tune=true"),
    ],
)
def test_a_key_of_something_that_is_off_is_refused(
    command, key, trained, workspace, tmp_path, capsys
):
    line = refusal(workspace.arguments(command, tmp_path, f"recognizer={trained}", key), capsys)
    assert f"{key.partition('=')[0]} has no effect without" in line


@pytest.mark.parametrize("key", ["adaptation.passes=5", "aware_epochs=1", "teacher=full"])
def test_training_refuses_such_a_key_before_any_work(key, workspace, tmp_path, capsys):
    line = refusal(workspace.arguments("train", tmp_path, *TINY, *QUICK, key), capsys)
    assert f"{key.partition('=')[0]} has no effect without" in line


def test_a_sweep_may_give_a_key_that_only_some_jobs_read(trained, workspace, tmp_path):
    keys = [*TINY, f"recognizer={trained}", "decode_test=false", "selection.top=2"]
    workspace.run("evaluate", tmp_path, "-m", *keys, "selection=none,ubm")
    assert results_in(tmp_path / "1")["config"]["selection"]["top"] == 2


@pytest.mark.parametrize(
    "keys",
    [
        "data.root=.",
        "data.test=.",
        "data.dev_fraction=0.3",
        "data=an4 data.train=.",
        "data=an4 data.size=0.1",
        "data=folder data.root=. data.use_features=true",
    ],
)
def test_a_key_that_the_chosen_data_would_ignore_is_refused(keys, workspace, tmp_path, capsys):
    keys = ["data.download=false", *keys.split()]
    wanted = f"{keys[-1].partition('=')[0]} goes with data="
    assert wanted in refusal(workspace.arguments("train", tmp_path, *QUICK, *keys), capsys)
    assert main(["check", *keys]) == 1 and wanted in capsys.readouterr().out


@pytest.mark.parametrize("form", ["{}=1", "+{}=1"])
@pytest.mark.parametrize("key", REMOVED)
def test_a_removed_key_says_what_to_do(key, form, workspace, tmp_path, capsys):
    arguments = workspace.arguments("train", tmp_path, *TINY, "model=full", form.format(key))
    assert f"{key} any more: leave it out" in refusal(arguments, capsys)
