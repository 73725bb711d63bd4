"""Searching, launching side by side, and what a run tells the terminal and TensorBoard."""

import os
import re
import time

import pytest
import yaml
from filelock import FileLock
from running import QUICK, TINY, finish, refusal, start
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

from sgmm import Recognizer
from sgmm.cli import main
from sgmm.decoding.error_rates import ErrorCounts
from sgmm.recipes.cache import run_stage
from sgmm.reporting.runs import read_runs, read_words


def test_a_search_goes_by_dev_and_keeps_to_its_budget(workspace, trained, tmp_path, capsys):
    keys = ["experiment=search", "hydra.sweeper.n_trials=4", "decode_test=true"]
    budget = 2900  # quick=true caps the other sizes, so this parts the trials by their rank
    ranges = "model.rank=choice(3,4)", f"model.max_parameters={budget}"
    workspace.train(tmp_path, *keys, *ranges, f"hydra.sweep.dir={tmp_path}")
    rows, best = (
        read_runs(tmp_path),
        yaml.safe_load((tmp_path / "optimization_results.yaml").read_text()),
    )
    assert best["best_value"] == pytest.approx(min(row["dev.wer"] for row in rows))
    assert max(row["parameters"] for row in rows) <= budget
    assert capsys.readouterr().err.count("note: not trained") == 4 - len(rows) > 0


def test_joblib_runs_jobs_side_by_side_and_tensorboard_names_them(workspace, trained, tmp_path):
    keys = ["-m", *TINY, *QUICK, "hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]
    swept = ["model.subspace_iterations=1", "model.pooled=true,false"]
    output = finish(start(*workspace.arguments("train", tmp_path, *keys, *swept)))
    assert re.search(r"\[step 4 of 5\] compact: trained the compact", output)
    assert f"sgmm report {tmp_path}" in output
    for job, value in enumerate((True, False)):
        folder = tmp_path / f"{job}/model.pooled={value}"
        events = EventAccumulator(str(folder)).Reload()
        info = events.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
        shown = metadata.parse_session_start_info_plugin_data(info).hparams["model.pooled"]
        assert bool(shown.number_value or shown.bool_value) == value


def test_tensorboard_has_held_out_curves_the_spectrum_and_the_vectors(trained):
    events, recognizer = EventAccumulator(str(trained)).Reload(), Recognizer.load(trained, "cpu")
    for name in ("monophones", "triphones", "ubm", "compact", "selector"):
        own, held_out = (
            [each.value for each in events.Scalars(f"log_likelihood/{name}{suffix}")]
            for suffix in ("", "_held_out")
        )
        assert len(own) == len(held_out) and held_out[-1] == pytest.approx(own[-1], rel=0.15)
        assert name != "monophones" or held_out[-1] > held_out[1]
    spectrum = [each.value for each in events.Scalars("subspace/spectrum")]
    assert len(spectrum) == 4 and spectrum == sorted(spectrum, reverse=True)
    _, *labels = (trained / "00000/state_vectors/metadata.tsv").read_text("utf-8").splitlines()
    assert len(labels) == recognizer.model.num_states and labels[:2] == ["SIL\t0", "SIL\t1"]


def test_tensorboard_has_an_aligned_recording_and_the_worst_sentences(trained):
    events = EventAccumulator(str(trained)).Reload()
    (picture,), (sound,) = (events.Tags()[kind] for kind in ("images", "audio"))
    assert picture.split("/")[-1] == sound.split("/")[-1]
    assert events.Images(picture)[0].width > 1000 and events.Audio(sound)[0].length_frames > 8000
    (event,) = events.Tensors("dev/worst_sentences/text_summary")
    name, said, heard = event.tensor_proto.string_val[0].decode().splitlines()[:3]
    references, found = (read_words(trained / f"dev.{kind}.trn") for kind in ("ref", "hyp"))
    errors = ErrorCounts.of([*references.values()], [*found.values()]).errors
    worst = [*references][errors.argmax()]
    assert worst.endswith(name.strip()) and said.replace("*", "").split()[1:] == references[worst]
    assert heard.replace("*", "").split()[1:] == found[worst]


def test_a_job_counts_only_its_own_seconds(workspace, trained, tmp_path):
    results = workspace.train(tmp_path, "search.beam=9.25", "decode_test=false")
    assert "monophones" not in results["computed"] and results["fallbacks"] == {}
    own = sum(results["seconds"][name] for name in results["computed"])
    assert 0 < read_runs(tmp_path)[0]["job_seconds"] < own + 0.01 < sum(results["seconds"].values())


def test_the_cache_is_shown_and_trimmed(tmp_path, capsys):
    def stage(name):
        def build(stage):
            (stage.folder / "data").write_bytes(bytes(10**6))

        return run_stage(tmp_path, name, [], build).folder

    def left(*options):
        assert main(["cache", "--cache-dir", str(tmp_path), *options]) == 0
        return {path.name.partition("-")[0] for path in tmp_path.glob("stages/*/")}

    folders = {name: stage(name) for name in ("other", "old", "used", "new")}
    (folders["other"] / "stage.json").write_text('{"code": "other"}')
    for name, days in (("old", 9), ("used", 9), ("new", 1)):
        os.utime(folders[name], (0, time.time() - days * 86400))
    stage("used")
    (tmp_path / f"stages/busy-{20 * '0'}.partial").mkdir()
    with FileLock(tmp_path / f"stages/busy-{20 * '0'}.lock"):
        assert len(left()) == 5 and "4.0 MB  in all" in capsys.readouterr().out
        assert left("--trim") == {"old", "used", "new", "busy"}
    assert left("--days", "5") == {"used", "new"}
    assert left("--megabytes", "1.5") == {"used"}


@pytest.mark.parametrize("model", ["compact", "full"])
def test_init_keeps_the_donors_subspace_and_learns_new_states(
    model, workspace, trained, tmp_path, capsys
):
    workspace.train(tmp_path / "donor", f"model={model}", "lda.dim=12", "decode_test=false")
    keys = [f"model={model}", f"init={tmp_path / 'donor'}", "train_minutes=1", "decode_test=false"]
    results = workspace.train(
        tmp_path / "run", *keys, *["model.init_frames=1e9"] * (model == "compact")
    )
    donor, new = (Recognizer.load(tmp_path / name, "cpu") for name in ("donor", "run"))
    assert new.front_end.transform.equal(donor.front_end.transform) and results["dev"]["wer"] < 70
    # The full model's basis is turned, so only the span of the subspace stays.
    old, found = (each.model.subspace.detach().flatten(0, 1).double() for each in (donor, new))
    assert (old @ (old.pinverse() @ found) - found).norm() < 1e-3 * found.norm()
    for key, cause in (
        ("model=tied", f"give model={model}"),
        ("features.cepstra=9", "give features.cepstra=13"),
    ):
        arguments = workspace.arguments("train", tmp_path / "run", *TINY, *keys, key)
        assert cause in refusal(arguments, capsys)
