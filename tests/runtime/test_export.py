"""What `sgmm export` refuses, and what it leaves alone."""

import json
from dataclasses import replace

import pytest
import tones
import torch
from running import ROOT, refusal

from sgmm import Recognizer
from sgmm.base.errors import InputError
from sgmm.cli import main
from sgmm.features.maps import SpeakerTransforms
from sgmm.features.pipeline import FrontEnd
from sgmm.features.settings import FrontEndSettings
from sgmm.models.gmm import GMM
from sgmm.models.serialization import read_model
from sgmm.recognition.passes import Adaptation
from sgmm.runtime.exporting import export
from sgmm.selection.methods import SelectionSettings

STORED = ROOT / "tests/stored/format-1"


class Louder(GMM):
    def score(self, frames, states=None, lengths=None):
        return 2 * super().score(frames, states)


def stored(kind):
    return {"model": read_model(STORED / f"{kind}.safetensors")[0]}


def features(*ready_made, **keys):
    return {"front_end": FrontEnd.of(FrontEndSettings(**keys), *ready_made)}


def with_speakers():
    speakers = SpeakerTransforms(["ann"], torch.eye(39, 40)[None])
    return {"front_end": tones.recognizer().front_end.with_speakers(speakers)}


UNCOVERED = {
    "a full model": lambda: stored("full"),
    "a tied model": lambda: stored("tied"),
    "a hybrid model": lambda: stored("hybrid"),
    "a Louder model": lambda: {"model": Louder(**tones.recognizer().model.arguments())},
    "features.kind=plp": lambda: features(kind="plp"),
    "features.denoise=true": lambda: features(denoise=True),
    "ready-made features": lambda: features(13),
    "SpeakerTransforms": with_speakers,
    "self-adaptation": lambda: {"adaptation": Adaptation(["cmllr"])},
    "selection=gms": lambda: {"selection": SelectionSettings("gms")},
    "format 1": lambda: {"decoder": Recognizer.load(STORED / "recognizer", "cpu").decoder},
}


@pytest.mark.parametrize("name", UNCOVERED)
def test_what_the_runtime_lacks_is_refused_by_name(name, tmp_path):
    with pytest.raises(InputError, match=f"does not cover .*{name}"):
        export(replace(tones.recognizer(), **UNCOVERED[name]()), tmp_path / "device")
    assert not (tmp_path / "device").exists()


def test_values_that_are_not_finite_are_refused(tmp_path):
    model = tones.recognizer().model
    with pytest.raises(InputError, match="not all finite"):
        export(tones.recognizer().with_model(model.replace(means=model.means / 0)), tmp_path)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def test_the_command_prints_the_sizes_and_records_them(trained, tmp_path, capsys):
    assert main(["export", str(trained), str(tmp_path)]) == 0
    printed, record = capsys.readouterr().out, json.loads((tmp_path / "export.json").read_text())
    assert record["model_bytes"] == (tmp_path / "model.sgmm").stat().st_size
    assert f"{record['model_bytes']:,} bytes on disk" in printed
    assert f"{record['stream_bytes']:,} bytes of memory" in printed
    assert "not a folder" in refusal(["export", trained, tmp_path / "Makefile"], capsys)


def test_exporting_again_changes_only_what_differs(tmp_path):
    (tmp_path / "main.c").write_text("mine")
    export(tones.recognizer(), tmp_path)
    before, source = contents(tmp_path), (tmp_path / "search.c").stat()
    export(tones.recognizer().customize(phrases=[tones.NAMES[0]]), tmp_path)
    changed = {name for name, content in contents(tmp_path).items() if content != before[name]}
    assert changed == {"model.sgmm", "export.json", "sizes.h"}
    assert (tmp_path / "search.c").stat().st_ino == source.st_ino
    assert before["main.c"] == b"mine"


@pytest.mark.parametrize("name", ["Makefile", "wav.h", "model.sgmm", "export.json"])
@pytest.mark.parametrize("was_exported", [False, True])
def test_a_users_file_or_edit_is_never_replaced(name, was_exported, tmp_path):
    if was_exported:
        export(tones.recognizer(), tmp_path)
    (tmp_path / name).write_text("{}")
    before = contents(tmp_path)
    with pytest.raises(InputError, match=f"{name}: will not replace"):
        export(tones.recognizer(), tmp_path)
    assert contents(tmp_path) == before


def test_a_link_is_not_replaced(tmp_path):
    (tmp_path / "model.sgmm").symlink_to(tmp_path / "elsewhere")
    with pytest.raises(InputError, match="will not replace"):
        export(tones.recognizer(), tmp_path)
