"""What programs may rely on. These lists only ever grow."""

import inspect
import json
from pkgutil import resolve_name

import pytest
from running import ROOT

from sgmm.base.settings import leaves
from sgmm.recipes.config import MODELS, REMOVED, SCHEMAS

# Each function's leading parameters, in order.
SIGNATURES = {
    "sgmm:Recognizer.load": "folder device",
    "sgmm:Recognizer.save": "self folder",
    "sgmm:Recognizer.transcribe": "self audio sample_rate",
    "sgmm:Recognizer.align": "self audio text sample_rate",
    "sgmm:Recognizer.frames": "self audio sample_rate",
    "sgmm:Recognizer.with_model": "self model",
    "sgmm:Recognizer.with_speaker": "self transform",
    "sgmm.adaptation.map:map_update": "gmm stats relevance",
    "sgmm.adaptation.sat:speaker_transforms": "model data silence_states settings",
    "sgmm.adaptation.speaker:estimate": "model batch settings seed silence_states",
    "sgmm.cli:main": "arguments",
    "sgmm.recognition.incremental:recognize_incrementally": "decoder model utterances relevance",
    "sgmm.compression.integration:integrate": "models settings seed",
    "sgmm.compression.quantization:quantize": "model settings state_counts reserved_bytes",
    "sgmm.compression.quantization:rounded_parameters": "model quantized",
    "sgmm.corpus.loading:load_corpus": "settings cache_dir test_only",
    "sgmm.models.kaldi:read_kaldi_model": "path",
    "sgmm.reporting.plots:plot_wer": "rows key figure",
    "sgmm.reporting.runs:read_runs": "folder",
    "sgmm.selection.methods:select": "model settings monophones monophone_states seed",
    "sgmm.selection.methods:measure": "model frames",
    "sgmm.training.data:Batch": "frames states",
    "sgmm.training.lda:train_lda_mllt": "spliced num_states dim rounds seed",
    "sgmm:Recognizer.customize": "self lm text phrases lexicon max_bytes encoding",
    "sgmm:Recognizer.stream": "self sample_rate",
    "sgmm:Recognizer.nbest": "self audio count sample_rate",
    "sgmm:Recognizer.confidences": "self audio sample_rate",
    "sgmm:Recognizer.lattice": "self audio sample_rate beam",
    "sgmm.nn:UBM": "gaussians dim covariance",
    "sgmm.nn:UBM.fit": "self frames lengths iterations seed",
    "sgmm.nn:UBM.posteriors": "self frames",
    "sgmm.nn:UBM.statistics": "self frames lengths labels rows",
    "sgmm.nn:FactorAnalysis": "ubm rank freeze seed",
    "sgmm.nn:FactorAnalysis.fit": "self stats iterations rescale",
    "sgmm.nn:FactorAnalysis.log_likelihood": "self stats",
    "sgmm.nn:CompactSGMM.from_ubm": "ubm states rank seed",
    "sgmm.nn:CompactSGMM.fit": "self frames labels lengths seed",
    "sgmm.nn:FullSGMM.from_ubm": "ubm states rank top seed",
    "sgmm.nn:FullSGMM.fit": "self frames labels lengths seed",
    "sgmm.nn:SVA": "model clusters freeze seed",
    "sgmm.nn:SVA.fit": "self frames labels lengths passes solver prior",
    "sgmm.nn:SVA.merged": "self",
    "sgmm.nn:GaussianSelection": "model ubm top floor freeze",
    "sgmm.nn:GaussianSelection.fit": "self frames labels lengths",
    "sgmm.nn:GaussianSelection.from_monophones": "model monophones monophone_states states",
    "sgmm.alignment.transcripts:Transcripts": "hmm transcripts",
    "sgmm.alignment.transcripts:viterbi": "scores transcripts lengths",
    "sgmm.alignment.transcripts:forward_log_likelihood": "scores transcripts lengths",
}


@pytest.mark.parametrize("name", SIGNATURES)
def test_a_released_call_still_binds(name):
    signature, released = inspect.signature(resolve_name(name)), SIGNATURES[name].split()
    assert list(signature.parameters)[: len(released)] == released
    signature.bind(**dict.fromkeys(released))


def test_every_released_key_is_known_or_has_its_upgrade_step():
    known = {name: leaves(schema()) for name, schema in SCHEMAS.items()}
    known |= {model.name: leaves(model(), "model.") for model in MODELS}
    for name, keys in json.loads((ROOT / "tests/stored/released-keys.json").read_text()).items():
        assert {*keys} - {key for key, *_ in known[name]} <= REMOVED.keys()
