"""What the keys that are left null become."""

from dataclasses import replace

import pytest
import torch
from builders import noise
from full_models import random_sgmm
from omegaconf import OmegaConf
from running import QUICK, ROOT, TINY, refusal
from toy_recognizers import FRONT_END, spoken

from sgmm import InputError, Recognizer
from sgmm.base.settings import values_by_key
from sgmm.corpus.settings import DataSettings
from sgmm.features.pipeline import FrontEnd
from sgmm.features.settings import FrontEndSettings
from sgmm.recipes.config import BaselineConfig, GradientConfig, TrainConfig
from sgmm.recipes.config import CompactSchema as CompactConfig
from sgmm.recipes.config import FullSchema as FullConfig
from sgmm.recipes.plan import Facts, make_plan
from sgmm.recipes.stages.baseline import default_sizes
from sgmm.recipes.stages.models import ModelConfig, SemiContinuousConfig
from sgmm.recipes.stages.systems import System
from sgmm.recipes.stages.transforms import LdaSettings, with_wider_context

BASELINE_KEYS = [f"baseline.{x}" for x in ("word_position", "count_pronunciations", "sat_rounds")]
GRADIENT_KEYS = [
    f"gradient.{x}" for x in ["epochs", "learning_rate", "learn_transform", "context", "warp"]
]
COMPACT_KEYS = ["model.dim", "model.rank", "model.best", *GRADIENT_KEYS]


def planned(seconds=7.2, phones=41, front_end=FRONT_END, **changes):
    config = TrainConfig(**{"model": CompactConfig(), **changes})
    return make_plan(config, Facts(seconds, phones, front_end))[0]


def filled(keys=COMPACT_KEYS, **changes):
    values = values_by_key(planned(**changes))
    return {key: values[key] for key in keys if key in values}


@pytest.mark.parametrize("frames", [140_000, 230_000, 900_000, 1_100_000, 1_900_000, 36_000_000])
def test_the_default_model_has_at_most_a_fifth_of_the_baseline(frames):
    plan, (states, gaussians) = planned(frames / 100), default_sizes(frames / 100, 41)
    model, own_states = plan.model, plan.baseline.states
    assert states <= own_states and (frames < 1_900_000 or states == own_states)
    shared = model.gaussians * (2 * model.dim + 1 + model.dim * model.rank)
    transform = model.dim * (13 * (2 * plan.gradient.context + 1) + 1)
    size = shared + own_states * (model.rank + model.best) + transform
    assert 79 * gaussians / 25 < size <= 79 * gaussians / 5


def test_the_papers_procedure_is_plain():
    paper = CompactConfig(procedure="paper")
    assert replace(planned(model=paper), recipe="plain") == planned(model=paper, recipe="plain")


@pytest.mark.parametrize("model", [ModelConfig, FullConfig, SemiContinuousConfig])
def test_other_models_take_only_the_best_baseline(model):
    assert all(filled(keys=BASELINE_KEYS, model=model(), sat=True).values())
    assert filled(model=model()) == filled(model=model(), recipe="plain")
    assert filled(model=model())["gradient.epochs"] == 0


@pytest.mark.parametrize("sat", [False, True])
def test_a_full_model_is_trained_by_gradient_only_on_hours_of_cepstra(sat):
    def values(**changes):
        keys = {"model": FullConfig(), "sat": sat, "lda": LdaSettings(20), **changes}
        return filled(GRADIENT_KEYS, seconds=19_000, **keys)

    best, plain = values(), values(recipe="plain")
    assert all(best.values())
    assert best["gradient.learning_rate"] < plain["gradient.learning_rate"]
    assert plain["gradient.epochs"] == 0
    assert values(gradient=GradientConfig(epochs=0)) == plain
    assert values(front_end=FrontEnd.of(FrontEndSettings(), ready_made_dim=13)) == plain


def test_little_speech_gets_more_states_from_the_best_recipe_alone():
    def states(model=ModelConfig, **changes):
        config = TrainConfig(model=model(), **changes)
        return make_plan(config, Facts(2400.0, 41, FRONT_END))[0].baseline.states

    assert states() == states(CompactConfig) > 2 * default_sizes(2400, 41)[0]
    assert states(recipe="plain") is None and states(baseline=BaselineConfig(states=99)) == 99


def test_copies_add_no_steps_to_gradient_training():
    epochs = filled(speeds=[0.9, 1.1])["gradient.epochs"]
    assert epochs == pytest.approx(filled()["gradient.epochs"] / 3, abs=0.01)


@pytest.mark.parametrize("paper", ["bouallegue", "ghalehjegh", "lee", "vasilache", "yoshizawa"])
def test_a_papers_experiment_is_plain(paper):
    assert OmegaConf.load(ROOT / f"configs/experiment/{paper}.yaml").recipe == "plain"


def test_a_key_that_is_given_keeps_its_value_and_moves_no_other():
    given = filled(model=CompactConfig(rank=3), gradient=GradientConfig(warp=0.0))
    assert given == filled() | {"model.rank": 3, "gradient.warp": 0.0}


@pytest.mark.parametrize(
    ("changes", "left_out"),
    [
        ({"lda": LdaSettings(20)}, "dim"),
        ({"features": FrontEndSettings(deltas=1)}, "dim context"),
        ({"init": "a folder"}, "dim context"),
        ({"sat": True}, "dim context learn_transform warp"),
        ({"front_end": FrontEnd.of(FrontEndSettings("plp"))}, "warp"),
        ({"front_end": FrontEnd.of(FrontEndSettings(), ready_made_dim=13)}, "warp"),
        ({"gradient": GradientConfig(learn_transform=False)}, "context learn_transform"),
        ({"gradient": GradientConfig(epochs=0)}, "epochs context learn_transform warp"),
    ],
)
def test_a_part_that_does_not_go_with_a_given_key_is_left_out(changes, left_out):
    off = {key.partition(".")[2] for key, value in filled(**changes).items() if not value}
    assert off == {*left_out.split()}


def test_no_recipe_replaces_a_key_that_is_given():
    plan = planned(quick=True, baseline=BaselineConfig(9, 40), gradient=GradientConfig(warp=0.0))
    assert (plan.baseline.states, plan.baseline.gaussians, plan.gradient.warp) == (9, 40, 0)


def test_a_plan_records_the_sizes_of_the_model_that_it_starts_from():
    facts = Facts(600.0, 41, FRONT_END, random_sgmm(gaussians=6, rank=3))
    model = make_plan(TrainConfig(model=FullConfig(), init="a folder"), facts)[0].model
    assert (model.gaussians, model.rank) == (6, 3)


def test_a_large_vocabulary_is_trained_with_a_narrower_beam():
    assert planned(data=DataSettings("librispeech")).search.beam < planned().search.beam


def test_a_plan_is_frozen_and_leaves_the_given_keys_as_they_were():
    given = TrainConfig(model=CompactConfig(), sat=True, robust=True, quick=True)
    before = values_by_key(given)
    plan = make_plan(given, Facts(600.0, 41, FRONT_END))[0]
    assert values_by_key(given) == before
    assert plan.adaptation.methods == ["cmllr"] and plan.model.rank == 4
    for owner, name in ((plan, "seed"), (plan.model, "rank"), (plan.gradient, "epochs")):
        with pytest.raises(AttributeError, match="run's plan"):
            setattr(owner, name, 1)


def test_a_widened_transform_makes_the_same_frames():
    narrow, static = (
        FRONT_END.with_context(2).with_transform(noise(4, 5 * 3 + 1)),
        noise(20, 3, seed=1),
    )
    system = System(None, replace(spoken({"one": 0.0}), front_end=narrow))
    wide = with_wider_context(system, 5).alignment.front_end
    assert wide.transform.shape == (4, 11 * 3 + 1)
    torch.testing.assert_close(wide.finish(static), narrow.finish(static))


def test_the_default_run_is_set_against_the_gmm_of_its_recipe(
    workspace, tiny_corpus, tmp_path, capsys
):
    keys = ["recipe=best", "model.gaussians=4"]
    results = workspace.train(tmp_path, *keys)
    gmm = workspace.train(tmp_path / "gmm", "recipe=best", "model=gmm")
    for key in ("parameters", "errors"):
        assert results["baseline"][key] == gmm[key]
    assert {"lda", "gradient"} <= {*results["seconds"]}
    stored, config = Recognizer.load(tmp_path, "cpu"), results["config"]
    assert stored.front_end.context == config["gradient"]["context"] > config["lda"]["context"]
    assert stored.frames(tiny_corpus.test[0].source).shape[1] == config["model"]["dim"]
    assert stored.num_parameters == results["parameters"]
    budget = f"model.max_parameters={results['parameters'] - 1}"
    over = workspace.arguments("train", tmp_path / "over", *TINY, *QUICK, *keys, budget)
    assert f"{results['parameters']:,} parameters are more" in refusal(over, capsys)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        (["speeds=[0.9,1]"], "speeds must be different factors from 0.5 to 2.0, other than 1"),
        (["speeds=[0.9,0.9]"], "speeds must be different factors"),
        (["recipe=fast"], "recipe must be one of best, plain"),
        (["gradient.epochs=1", "gradient.context=5"], "needs gradient.learn_transform"),
        (["recipe=best", "model.dim=0", "gradient.context=5"], "needs lda.dim or model.dim"),
        (["adaptation=sva", "adaptation.confidence=1"], "adaptation.confidence must be under 1"),
        (["baseline.states=0"], "baseline.states must be above 0, or null to follow"),
        (["model=full", "model.rank=0"], "model.rank must be above 0, or null to follow"),
    ],
)
def test_keys_that_do_not_go_together_are_refused(
    keys, cause, workspace, trained, tmp_path, capsys
):
    assert cause in refusal(workspace.arguments("train", tmp_path, *TINY, *QUICK, *keys), capsys)


def test_gradient_training_needs_a_criterion():
    with pytest.raises(InputError, match="needs a weight"):
        planned(gradient=GradientConfig(mmi=0.0, cross_entropy=0.0))
