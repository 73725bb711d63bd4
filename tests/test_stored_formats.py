"""Files written by each released format version. They are never written again."""

import json
from pathlib import Path

import pytest
import torch

from sgmm import Recognizer
from sgmm.base.storage import FORMAT_VERSION
from sgmm.base.trust import trusting
from sgmm.models.base import AcousticModel
from sgmm.models.serialization import read_model

STORED = Path(__file__).parent / "stored"
OPTIONS = STORED / "format-3-options"
TIME = torch.arange(16000.0) / 16000
CHIRP = 0.5 * torch.sin(3000 * TIME * (1 + TIME)) * torch.sin(20 * TIME) ** 2
CHIRP += 0.01 * torch.sin(1e4 * TIME * TIME * 3)


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def stored(request):
    folder = STORED / f"format-{request.param}"
    return folder, json.loads((folder / "expected.json").read_text())


@pytest.mark.parametrize("name", [*range(1, FORMAT_VERSION + 1), "3-learned"])
@torch.no_grad()
def test_every_kind_of_model_scores_as_it_did(name):
    folder = STORED / f"format-{name}"
    for kind, scores in json.loads((folder / "expected.json").read_text())["scores"].items():
        with trusting("builders.Small"):
            model = read_model(folder / f"{kind}.safetensors")[0]
        frames = (1.7 * torch.arange(2.0 * model.dim).reshape(2, -1)).sin()
        assert model(frames)[:, :3].flatten().tolist() == pytest.approx(scores, abs=2e-3), kind


def test_every_kind_of_model_has_a_stored_example():
    assert {path.stem for path in STORED.glob("*/*.safetensors")} >= {*AcousticModel.kinds}


@torch.no_grad()
def test_a_recognizer_and_its_speaker_transform_work_as_they_did(stored):
    folder, expected = stored
    recognizer = Recognizer.load(folder / "recognizer", "cpu")
    assert [list(word) for word in recognizer.align(CHIRP)] == expected["words"]
    scores = recognizer.with_speaker(folder / "speaker.transform").model(recognizer.frames(CHIRP))
    assert float(scores.mean()) == pytest.approx(expected["adapted"], rel=1e-3)


@pytest.mark.parametrize("name", ["shifts", "speaker-subspace"])
def test_a_recognizer_with_rare_options_gives_its_words(name, tmp_path):
    """Both were stored with `least_errors`, and the first with a shift for each utterance."""
    words = json.loads((OPTIONS / "expected.json").read_text())["words"][name]
    recognizer = Recognizer.load(OPTIONS / name, "cpu")
    recognizer.save(tmp_path)
    for each in (recognizer, Recognizer.load(tmp_path, "cpu")):
        assert each.adaptation.methods and each.transcribe(CHIRP) == words


@torch.no_grad()
def test_a_stored_speaker_vector_moves_the_model_as_it_did():
    expected = json.loads((OPTIONS / "expected.json").read_text())
    recognizer = Recognizer.load(OPTIONS / "speaker-subspace", "cpu")
    adapted = recognizer.with_speaker(OPTIONS / "speaker-subspace.transform")
    for name, each in (("unadapted", recognizer), ("adapted", adapted)):
        assert float(each.model(each.frames(CHIRP)).mean()) == pytest.approx(expected[name], 1e-3)
