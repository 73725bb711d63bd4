"""Single operations: dense scoring and a UBM's EM iteration."""

import importlib.util
import time
import warnings
from collections.abc import Callable
from typing import Any

import torch

from sgmm.features.aligned import Aligned, thin_out
from sgmm.models.gmm import Schedule, grow
from sgmm.recipes.stages.systems import System
from sgmm.training.ubm import train_gmm

UBM_GAUSSIANS, UBM_FRAMES = 256, 200_000
PRODUCT_SIZE = 3000


def measure(system: System) -> dict[str, Any]:
    data = system.alignment.data
    sample = thin_out(data, UBM_FRAMES)
    return {
        "scoring": scoring(system, sample),
        "ubm": ubm_iteration(sample),
    }


def best_seconds(work: Callable[[], object], repeats: int = 3) -> float:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        times.append(time.perf_counter() - started)
    return min(times)


def scoring(system: System, sample: Aligned) -> dict[str, float]:
    """Operations a second: a square float32 product, and the product within `forward`."""
    model, frames = system.model, sample.shard(0).frames[:8192]
    square = torch.randn(PRODUCT_SIZE, PRODUCT_SIZE, device=frames.device)
    operations = 2 * len(frames) * model.num_gaussians * 2 * model.dim
    return {
        "product": 2 * len(square) ** 3 / best_seconds(lambda: square @ square, 5),
        "forward": operations / best_seconds(lambda: model(frames), 5),
    }


def ubm_iteration(sample: Aligned) -> dict[str, float]:
    """Seconds for an iteration on the same frames, from each library that is installed."""
    pooled, frames = sample.pooled(), sample.whole().frames
    ubm = train_gmm(pooled, 1, Schedule(UBM_GAUSSIANS, 20))
    means = ubm.means.detach()

    def scikit_learn(iterations: int) -> None:
        from sklearn.mixture import GaussianMixture

        start = {"means_init": means.cpu().numpy(), "init_params": "random_from_data"}
        mixture = GaussianMixture(
            len(means), covariance_type="diag", tol=0, max_iter=iterations, **start
        )
        mixture.fit(frames.cpu().numpy())

    def torchgmm(iterations: int) -> None:
        from torchgmm.bayes import GaussianMixture

        trainer = {"max_epochs": iterations, "accelerator": frames.device.type, "devices": 1}
        trainer |= {"enable_progress_bar": False, "logger": False}
        start = {"init_means": means.cpu(), "convergence_tolerance": -1e9}
        GaussianMixture(len(means), covariance_type="diag", trainer_params=trainer, **start).fit(
            frames.cpu()
        )

    found = {"sgmm": best_seconds(lambda: grow(ubm, pooled, Schedule(0, 0), 0))}
    for module, fit in (("sklearn", scikit_learn), ("torchgmm", torchgmm)):
        if importlib.util.find_spec(module):
            with warnings.catch_warnings(action="ignore"):
                # The difference leaves out each library's set-up.
                short, long = (best_seconds(lambda n=n, fit=fit: fit(n), 2) for n in (1, 4))
            found[module] = (long - short) / 3
    return found
