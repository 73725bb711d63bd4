"""What a run tells a newcomer: what each stage is for, how far it is, and what to try next."""

import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Any

PURPOSES = {
    "word_graph": "prepared the words and their language model",
    "reduction": "found which directions of the encoder's frames to keep",
    "labels": "had the teacher label the untranscribed speech",
    "features": "turned audio into frames of features",
    "monophones": "learned each speech sound by itself",
    "alignment": "found where each sound lies in the recordings",
    "tree": "chose which neighbours change a sound",
    "triphones": "trained the baseline: Gaussians for each sound among its neighbours",
    "lda": "found the mix of neighbouring frames that best parts the sounds",
    "speaker_transforms": "evened out the differences between speakers",
    "sat": "trained the baseline on the evened-out speech",
    "ubm": "learned one mixture for all speech, which every state will share",
    "full_ubm": "learned one mixture for all speech, which every state will share",
    "statistics": "summed each state's frames under that mixture",
    "compact": "trained the compact subspace model",
    "semicontinuous": "trained each state's weights for the shared Gaussians",
    "full": "trained the full subspace model",
    "codebooks": "learned Gaussians for the states of each sound to share",
    "tied": "trained each state's weights for those Gaussians",
    "from_audio": "trained a source model from audio",
    "integration": "merged the source models into one",
    "custom": "trained your module to tell the states apart",
    "custom_mmi": "trained your module on sequences of states",
    "gradient": "tuned the model to tell the states apart",
    "energies": "measured the sound in each band, for the front end to learn from",
    "front_end": "learned a front end that hears the states through noise",
    "frames": "made the learned front end's frames",
    "selector": "trained small models that choose Gaussians and place boundaries",
    "misfits": "looked for transcripts that fit their audio badly",
    "quantization": "packed the model into fewer bits",
    "decoding": "recognised held-out speech",
    "adaptation": "fitted the model to each speaker",
    "scoring": "timed the model",
}
MODEL_STAGES = ("ubm", "full_ubm", "codebooks", "from_audio")


@dataclass
class Steps:
    """A run's plan. A step begins with any of its stages, and lasts until a later one begins."""

    starts: list[tuple[str, ...]]
    reached: int = 0

    @classmethod
    def of(cls, config: Any) -> "Steps":
        if not hasattr(config, "baseline"):
            return cls([])
        epochs = config.gradient.epochs
        if epochs is None:
            epochs = config.follows_best_recipe and config.model.name == "compact"
        wanted = {
            ("features",): True,
            ("monophones",): True,
            ("tree",): True,
            ("lda",): config.lda.dim,
            ("speaker_transforms",): config.sat,
            ("energies", "front_end"): config.robust,
            (*MODEL_STAGES, config.model.name): config.model.name != "gmm",
            ("gradient",): epochs,
            ("quantization",): config.quantization.scheme != "none",
            ("decoding",): True,
        }
        return cls([names for names, is_wanted in wanted.items() if is_wanted])

    def line(self, stage: str, seconds: float) -> str:
        """Call it for every stage in turn, a reused one too."""
        later = self.starts[self.reached :]
        self.reached += next((ahead for ahead, names in enumerate(later) if stage in names), 0)
        place = f"[step {self.reached + 1} of {len(self.starts)}] " if self.starts else ""
        return f"{place}{stage}: {PURPOSES.get(stage, 'done')} ({seconds:.1f} s)"


def next_commands(folder: Path, is_sweep: bool, needs_trust: bool = False) -> str:
    place = shlex.quote(str(folder))
    first = f"sgmm report {place}"
    if not is_sweep and (folder / "recognizer").is_dir():
        first = f"sgmm transcribe {place} YOUR.wav" + " --trust" * needs_trust
    return f"Next, try:\n  {first}\n  tensorboard --logdir {place}"
