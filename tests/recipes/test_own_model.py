"""`model=custom`, from a file outside the package."""

import sys

import pytest
import torch
from builders import noise
from running import QUICK, TINY, refusal, results_in

from sgmm import InputError, Recognizer
from sgmm.base.notes import InputWarning
from sgmm.cli import main

MODULE = """
from pathlib import Path
from torch import nn
from my_parts import DROPOUT

Path("imported").touch()

class Mine(nn.Sequential):
    def __init__(self, dim, states, width=8):
        layers = nn.Linear(dim, width), nn.BatchNorm1d(width), nn.ReLU(), nn.Dropout(DROPOUT)
        super().__init__(*layers, nn.Linear(width, states))

class Tdnn(nn.Sequential):
    def __init__(self, dim, states, context=3, padding=0):
        first = nn.Conv1d(dim, 32, 3, padding=padding)
        super().__init__(first, nn.ReLU(), nn.Conv1d(32, states, 3, 1, 2 * padding, dilation=2))
        self.context = context

    def forward(self, sequences):
        return super().forward(sequences.mT).mT

class Wrong(nn.Linear):
    def __init__(self, dim, states):
        super().__init__(dim, states + 1)
"""
KEYS = ["model=custom", "model._target_=my_model.Mine", "+model.width=48"]


def forget():
    """As a new process would."""
    for name in ("my_model", "my_parts"):
        sys.modules.pop(name, None)


@pytest.fixture
def project(tmp_path, monkeypatch):
    (tmp_path / "my_model.py").write_text(MODULE)
    (tmp_path / "my_parts.py").write_text("DROPOUT = 0.1\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield tmp_path
    forget()


def same_baseline(trained):
    keys = results_in(trained)["config"]["baseline"]
    return [f"baseline.{key}={x}" for key, x in keys.items() if x is not None]


def test_it_is_trained_stored_and_opened_only_on_trust(
    project, workspace, trained, tiny_corpus, capsys
):
    run, audio = project / "run", tiny_corpus.test[0].source
    quick = same_baseline(trained)
    keys = [*TINY, *quick, *KEYS, "model.training.epochs=8", "model.training.learning_rate=0.01"]
    results = workspace.run("train", run, *keys, "model.training.mmi_epochs=1")
    assert results["model"] == "custom" and results["wer"] < 50
    assert results["parameters"] == 48 * 42 + 49 * results["states"]

    forget()
    (project / "imported").unlink()
    with pytest.raises(InputError, match="acoustic.safetensors: .* import and run my_model.Mine"):
        Recognizer.load(run)
    evaluate = workspace.arguments("evaluate", project / "again", *TINY, f"recognizer={run}")
    for arguments in (["transcribe", run, audio], ["info", run], evaluate):
        assert "--trust" in refusal(arguments, capsys)
    assert not (project / "imported").exists() and "my_model" not in sys.modules

    recognizer = Recognizer.load(run, "cpu", trust=True)
    frames = recognizer.frames(audio)
    assert torch.equal(recognizer.model(frames), recognizer.model(frames))
    assert main(["transcribe", str(run), str(audio), "--trust"]) == 0
    assert capsys.readouterr().out.split("\t")[1].strip() == recognizer.transcribe(audio) != ""
    assert main([*evaluate, "trust=true"]) == 0
    assert results_in(project / "again")["wer"] == results["wer"]
    with pytest.raises(InputError, match="--trust"):
        Recognizer.load(run)


def test_a_module_that_declares_its_context_gets_sequences(project, workspace, trained):
    quick = same_baseline(trained)
    keys = "model=custom", "model._target_=my_model.Tdnn", "model.training.learning_rate=0.01"
    epochs = "model.training.epochs=8", "model.training.mmi_epochs=1"
    results = workspace.run("train", project / "run", *TINY, *quick, *keys, *epochs)
    assert results["wer"] < 50 and not any("beyond" in note for note in results["notes"])
    model = Recognizer.load(project / "run", "cpu", trust=True).model
    utterances = [noise(length, model.dim) for length in (9, 1, 0, 4)]
    for frames, found in zip(utterances, model.score_utterances(utterances), strict=True):
        if len(frames):
            read = torch.cat([frames[[0] * 3], frames, frames[[-1] * 3]])
            expected = model.module((read[None] - model.means) / model.deviations)[0]
            torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4)


def test_a_context_that_is_too_short_is_noted(project, workspace, trained):
    keys = "model=custom", "model._target_=my_model.Tdnn", "+model.padding=1", "+model.context=2"
    notes = workspace.train(project / "run", *keys, "decode_test=false", "tune=false")["notes"]
    assert any("reads beyond its context of 2" in note for note in notes)


def test_it_is_cached_by_its_source(project, workspace, trained):
    def is_trained():
        forget()
        return "custom" in workspace.train(project / "run", *KEYS, "decode_test=false")["computed"]

    assert [is_trained(), is_trained()] == [True, False]
    (project / "my_parts.py").write_text("DROPOUT = 0.2\n")
    forget()
    with pytest.warns(InputWarning, match="code of my_model.Mine has changed"):
        Recognizer.load(project / "run", trust=True)
    assert is_trained()


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        (["model=custom"], "needs model._target_="),
        ([*KEYS, "+model.depth=2"], "unexpected keyword argument 'depth'"),
        ([*KEYS, "adaptation=cmllr"], "need Gaussians"),
        (["model=custom", "model._target_=nowhere.Mine"], "cannot import nowhere.Mine"),
        (["model=custom", "model._target_=my_model.Path"], "no torch.nn.Module named Path"),
        (["model=custom", "model._target_=my_model.Wrong"], "my_model.Wrong must map"),
    ],
)
def test_a_model_that_cannot_work_is_refused(keys, cause, project, workspace, trained, capsys):
    arguments = workspace.arguments("train", project / "run", *TINY, *QUICK, *keys)
    assert cause in refusal(arguments, capsys)
