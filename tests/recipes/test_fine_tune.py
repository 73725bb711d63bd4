from dataclasses import replace

import numpy as np
import pytest
import torch
import torch.distributed as distributed
import torch.multiprocessing as multiprocessing
from builders import noise

from sgmm.alignment.forced import align_evenly
from sgmm.base.errors import InputError
from sgmm.features.feature_set import FeatureSet
from sgmm.features.maps import SpeakerTransforms
from sgmm.features.pipeline import FrontEnd
from sgmm.features.settings import FrontEndSettings
from sgmm.hmm.model import HMM
from sgmm.hmm.topology import Vocabulary
from sgmm.hmm.tree import Tree
from sgmm.language.formats.lexicon import Lexicon, Pronunciation
from sgmm.models.gmm import single_gaussians
from sgmm.recipes.run import Run
from sgmm.recipes.stages.features import Speech
from sgmm.recipes.stages.gradient import fine_tune
from sgmm.recipes.stages.systems import Alignment, System
from sgmm.training.gradient.trainer import GradientSettings, Trainer

VOCABULARY = Vocabulary(Lexicon({word: [Pronunciation((word,), 1.0)] for word in "AB"}))
TREE, FRONT_END = Tree.monophones(4), FrontEnd.of(FrontEndSettings(deltas=1, cepstra=3))
SETTINGS = GradientSettings(
    epochs=9, learning_rate=0.05, batch_frames=210, chunk_frames=10, checks=3, learn_transform=True
)
SPEAKERS = SpeakerTransforms(["two", "one"], torch.eye(6, 7) + 0.1 * noise(2, 6, 7))


def speech_of(name, seed):
    random = np.random.default_rng(seed)
    words = [tuple(random.choice(["A", "B"], 4).tolist()) for _ in range(20)]
    states = [align_evenly(VOCABULARY, 54, each) for each in words]
    means = np.random.default_rng(0).normal(size=(12, 3))
    # Noise that is shared among the axes gives a diagonal model something to learn.
    noise = random.normal(size=(20, 54, 3)) * 0.5 + random.normal(size=(20, 54, 1))
    frames = list((means[np.stack(states)] + noise).astype("f4"))
    features = FeatureSet([f"{name}{n}" for n in range(20)], ["one", "two"] * 10, frames)
    return Speech(name, features, words), states


@torch.no_grad()
def tuned(folder, settings=SETTINGS, adapted=False):
    def aligned(name, seed):
        static, states = speech_of(name, seed)
        return Alignment(front_end, static.through(front_end), hmm, states)

    front_end = FRONT_END.with_speakers(SPEAKERS if adapted else None)
    run, hmm = Run(folder, folder, torch.device("cpu")), HMM.untrained(VOCABULARY, TREE)
    train = aligned("train", 1)
    system = System(single_gaussians(train.data, 12), train)
    return run, system, fine_tune(run, system, aligned("dev", 2), settings)


def values(system):
    return {**system.model.state_dict(), "transform": system.alignment.front_end.transform}


def accuracy(system):
    frames, states = system.alignment.data.batch(range(20))
    return float((system.model(frames).argmax(1) == states).float().mean())


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return tuned(tmp_path_factory.mktemp("unbroken"))


def test_the_stage_returns_a_better_system_on_its_own_frames_and_is_cached(unbroken):
    run, before, after = unbroken
    assert accuracy(after) > accuracy(before) + 0.02
    assert after.alignment.front_end.transform.shape == (6, 7)
    assert after.alignment.speech.key != before.alignment.speech.key
    assert len(run.last.record.curves["gradient/dev_mmi"]) == 4
    again, _, reused = tuned(run.folder)
    assert again.computed == [] and reused.alignment.speech.key == after.alignment.speech.key


def test_an_interrupted_stage_resumes_to_the_same_bits(unbroken, tmp_path, monkeypatch):
    step, seen = Trainer._step, []

    def interrupted(trainer, done, *arguments):
        seen.append(done)
        if len(seen) == 8:
            raise KeyboardInterrupt
        return step(trainer, done, *arguments)

    monkeypatch.setattr(Trainer, "_step", interrupted)
    with pytest.raises(KeyboardInterrupt):
        tuned(tmp_path)
    torch.testing.assert_close(values(tuned(tmp_path)[2]), values(unbroken[2]), atol=0, rtol=0)
    assert seen == [*range(8), *range(5, 16)]


def as_rank(rank, folder):
    torch.set_num_threads(1)
    distributed.init_process_group("gloo", f"file://{folder}/ranks", rank=rank, world_size=2)
    tuned(folder)
    distributed.destroy_process_group()


def test_two_ranks_train_the_same_model(unbroken, tmp_path):
    multiprocessing.start_processes(as_rank, (tmp_path,), 2, start_method="fork")
    run, _, system = tuned(tmp_path)
    assert run.computed == []
    torch.testing.assert_close(values(system), values(unbroken[2]), atol=5e-3, rtol=0)


def test_every_tensor_names_its_device(unbroken, tmp_path):
    with torch.device("meta"):
        system = tuned(tmp_path)[2]
    torch.testing.assert_close(values(system), values(unbroken[2]), atol=0, rtol=0)


def test_warping_changes_the_training_but_not_dev(unbroken, tmp_path):
    run = tuned(tmp_path, replace(SETTINGS, warp=0.1))[0]
    ours = run.last.record.curves
    plain = unbroken[0].last.record.curves
    assert ours["gradient/dev_loss"][0] == plain["gradient/dev_loss"][0]
    assert ours["gradient/train_loss"] != plain["gradient/train_loss"]


def test_a_transform_is_learned_in_front_of_the_speakers_own(tmp_path):
    run, before, after = tuned(tmp_path, adapted=True)
    assert accuracy(after) > accuracy(before) + 0.02
    assert not after.alignment.front_end.transform.equal(torch.eye(6, 7))
    # Before the first step, the learner's maps must make the frames that the front end does.
    other = tuned(tmp_path, replace(SETTINGS, learn_transform=False), adapted=True)[0]
    learned, plain = (each.last.record.curves["gradient/dev_loss"][0] for each in (run, other))
    assert learned == pytest.approx(plain, rel=1e-4)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"warp": 0.6}, "warp must be at most 0.5"),
        ({"checks": 0}, "checks must be above 0"),
        ({"learning_rate": 1e4}, "diverged"),
    ],
)
def test_bad_settings_are_refused(tmp_path, changes, cause):
    with pytest.raises(InputError, match=cause):
        tuned(tmp_path, replace(SETTINGS, **changes))
