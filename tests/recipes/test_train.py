import json

import pytest
import torch
from running import QUICK, ROOT, TINY, Workspace, model_file, refusal, results_in
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

from sgmm import Recognizer
from sgmm.reporting.runs import read_runs

EXPERIMENTS = sorted(path.stem for path in (ROOT / "configs/experiment").glob("*.yaml"))
EXPERIMENTS.remove("search")  # a sweep, with a test of its own


def test_a_run_leaves_its_results_and_a_recognizer(trained):
    results = results_in(trained)
    for each in (results, results["baseline"]):
        assert each["wer"] == pytest.approx(100 * each["errors"] / each["words"])
        assert each["errors"] == each["insertions"] + each["deletions"] + each["substitutions"]
        assert each["errors"] == sum(speaker["errors"] for speaker in each["by_speaker"].values())
        assert each["wer"] < 55
    assert results["parameters"] < results["baseline"]["parameters"]
    assert results["bytes"] == (trained / "recognizer/acoustic.safetensors").stat().st_size
    assert {"features", "monophones", "triphones", "compact", "decoding"} <= {*results["seconds"]}
    assert {path.suffix for path in (trained / "recognizer").iterdir()} == {".json", ".safetensors"}


def test_a_sweep_shares_its_stages_and_graph_and_lines_up_in_tensorboard(
    workspace, trained, tmp_path
):
    workspace.train(tmp_path, "-m", "model.rank=1,2")
    folders = [tmp_path / "0", tmp_path / "1", trained]
    sizes = [results_in(folder)["parameters"] for folder in folders]
    assert sizes[0] < sizes[1] < sizes[2]
    assert results_in(folders[0])["computed"] == ["compact", "decoding", "scoring"]
    assert len({(folder / "recognizer/graph.safetensors").stat().st_ino for folder in folders}) == 1
    settings = []
    for folder in folders:
        events = EventAccumulator(str(next(folder.glob("model.rank=*"), folder))).Reload()
        assert len(events.Scalars("log_likelihood/triphones")) == 3
        assert events.Scalars("results/wer")[0].value == pytest.approx(results_in(folder)["wer"])
        start = events.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
        settings.append(metadata.parse_session_start_info_plugin_data(start).hparams)
    assert {*settings[0]} == {*settings[1]} == {*settings[2]}
    assert [each["model.rank"].number_value for each in settings] == [1, 2, 4]


def test_one_seed_gives_one_result_and_another_another(workspace, trained, tmp_path):
    fresh = workspace.emptied(tmp_path)
    assert "monophones" in fresh.train(tmp_path / "again")["computed"]
    fresh.train(tmp_path / "other", "seed=1", "tune=false", "decode_test=false")
    assert model_file(tmp_path / "again") == model_file(trained) != model_file(tmp_path / "other")


def test_no_tensor_is_made_on_the_default_device(workspace, trained, tiny_corpus, tmp_path):
    fresh, threads = workspace.emptied(tmp_path), torch.get_num_threads()
    torch.set_num_threads(1)  # The default device does not reach other threads.
    try:
        with torch.device("meta"):
            found = fresh.train(tmp_path / "run", "selection=gms", "gradient.epochs=1")
            words = Recognizer.load(tmp_path / "run", "cpu").align(tiny_corpus.test[0].source)
    finally:
        torch.set_num_threads(threads)
    assert found["wer"] < 35 and words


@pytest.mark.parametrize("name", [x for x in EXPERIMENTS if x != "english"])  # see its corpus's
def test_each_experiment_runs_in_a_small_version(name, workspace, tmp_path):
    workspace.train(tmp_path, f"experiment={name}", "decode_test=false")
    rows = read_runs(tmp_path)
    assert len(rows) == max(1, len(rows[0]["config.variants"]))
    assert all(row["baseline.dev.wer"] < 45 for row in rows)
    # A network learns next to nothing in so few steps. `test_own_model` trains one for longer.
    assert min(row["dev.wer"] for row in rows) < 60 or name == "librispeech_network"
    # Each plan gives a recognizer of its own. Variants that `quick` makes alike share a plan.
    plans, recognizers = set(), set()
    for folder in (tmp_path / row["folder"] for row in rows):
        plan = results_in(folder)["config"]
        plan["model"].pop("gaussians", None)  # So few iterations cannot grow them all.
        plans.add(str({key: plan[key] for key in plan.keys() - {"label", "series", "noise"}}))
        manifest = (folder / "recognizer/recognizer.json").read_text()
        recognizers.add(str({**json.loads(manifest), "search": 0, "confidence": 0}))
    assert len(recognizers) == len(plans)
    assert len(list(tmp_path.glob("*.png"))) == len(rows[0]["config.plots"])


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        (["model.rnak=3"], "there is no key model.rnak; did you mean model.rank?"),
        (["model=gmm", "model.rank=3"], "model.rank does not apply"),
        (["model=neural"], "there is no model/neural; choose from compact,"),
        (["model.rank=many"], "model.rank"),
        (["model.rank=-1"], "model.rank must be 0 or more"),
        (["model.procedure=best"], "must be one of refined, paper"),
        (["search.beam=inf"], "search.beam must be a finite number"),
        (["search.beam=0"], "search.beam must be above 0"),
        (["features.kind=fbank"], "features.kind must be one of mfcc, plp"),
        (["network.epochs=1", "network.width=0"], "network.width must be above 0"),
        (["+model._target_=mine.Mine"], "model._target_ needs model=custom"),
        (
            ["+gradient.epoch=1"],
            "nothing reads the key gradient.epoch; did you mean gradient.epochs?",
        ),
        (["+speed=fast"], "nothing reads the key speed"),
        (["model.max_parameters=100"], "parameters are more than model.max_parameters=100"),
        (["device=tpu"], "device must be auto, cpu"),
        (["data.lm=/no/such.arpa"], "/no/such.arpa: no such language model"),
    ],
)
def test_a_bad_key_is_refused_in_one_line(keys, cause, workspace, trained, tmp_path, capsys):
    assert cause in refusal(workspace.arguments("train", tmp_path, *TINY, *QUICK, *keys), capsys)
    assert not (tmp_path / "results.json").exists()


def test_more_rank_and_gaussians_than_the_data_supports(workspace, trained, tmp_path):
    brief = [f"{key}iterations=2" for key in ("model.", "model.ubm_", "model.subspace_")]
    baseline = [
        f"baseline.{key}={value}"
        for key, value in results_in(trained)["config"]["baseline"].items()
        if value is not None
    ]
    keys = [
        *TINY,
        *baseline,
        *brief,
        "model.rank=5000",
        "model.gaussians=5000",
        "decode_test=false",
    ]
    results = workspace.run("train", tmp_path, *keys)
    assert any("rank 5000 is cut" in note for note in results["notes"])
    assert any("of the 5000 Gaussians" in note for note in results["notes"])
    assert results["dev"]["wer"] < 25


def test_cuda_without_a_gpu_is_refused(workspace, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    line = refusal(workspace.arguments("train", tmp_path, "device=cuda"), capsys)
    assert "finds no CUDA devices" in line


def test_an4_reaches_its_word_error_rates(corpora, workspace, tmp_path):
    """Rounding alone moves either WER between 10 and 12, so likelihoods carry the fine check."""
    results = workspace.run("train", tmp_path, "data=an4", "gradient.epochs=3", "gradient.checks=2")
    assert results["words"] == 773
    assert max(results["wer"], results["baseline"]["wer"]) <= 15
    assert results["parameters"] <= results["baseline"]["parameters"] / 4.5
    events = EventAccumulator(str(tmp_path)).Reload()
    ubm, compact, baseline = (
        events.Scalars(f"log_likelihood/{name}")[-1].value
        for name in ("ubm", "compact", "triphones")
    )
    assert compact - ubm > 0.65 * (baseline - ubm)


@pytest.mark.gpu
@pytest.mark.parametrize("model", ["compact", "full", "tied"])
def test_cuda_trains_as_the_cpu_does(model, workspace, tmp_path):
    expected = workspace.train(tmp_path / "cpu", f"model={model}")
    found = Workspace(tmp_path).train(tmp_path / "cuda", f"model={model}", "device=cuda")
    assert found["wer"] == pytest.approx(expected["wer"], abs=5)
