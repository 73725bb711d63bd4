"""The command line, where every rank also does all shared work by itself, and compares.

The ranks are as GPUs of which the second is smaller, and once runs out of memory.
"""

import os
import sys
from dataclasses import astuple, is_dataclass
from importlib import import_module

import numpy as np
import torch

from sgmm.compute import devices, parallel

plain_sum, plain_map, counts = parallel.sum_over, parallel.map_over, [0, 0]


def plain(value):
    """With dataclasses as tuples, which numpy can compare."""
    if is_dataclass(value):
        return plain(astuple(value))
    return [plain(each) for each in value] if isinstance(value, list | tuple) else value


def sum_over(function, items, *rest):
    shared = plain_sum(function, items, *rest)
    with parallel.alone():
        own = plain_sum(function, items, *rest)
    # The parts are the same, but a rank with less memory cuts their float32 sums elsewhere.
    for found, expected in zip(shared.tensors(), own.tensors(), strict=True):
        torch.testing.assert_close(found, expected, rtol=0, atol=1e-5 * float(expected.abs().max()))
    counts[0] += len(items) > 1 and parallel.world_size() > 1
    return shared


def map_over(function, items, *rest):
    shared = plain_map(function, items, *rest)
    with parallel.alone():
        own = plain_map(function, items, *rest)
    np.testing.assert_equal(plain(shared), plain(own))
    counts[1] += len(items) > 1 and parallel.world_size() > 1
    return shared


parallel.sum_over, parallel.map_over = sum_over, map_over

from sgmm.cli import main  # noqa: E402
from sgmm.features import feature_set  # noqa: E402
from sgmm.models import mixtures  # noqa: E402
from sgmm.training import alignment  # noqa: E402

feature_set.SHARD_FRAMES = 2000  # or this corpus would be one shard, and a rank would have none
devices._halvings, plain_paths = {"0": 2, "1": 3}[os.environ["RANK"]], alignment.Aligner._paths
plain_pass, plain_attempt = mixtures.statistics_of, alignment.Aligner.attempt


def paths(self, model, number, indices):
    if devices._halvings == 3 and len(indices) > 3:
        raise RuntimeError("CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`")
    return plain_paths(self, model, number, indices)


def attempt(self, model):
    shared = plain_attempt(self, model)
    with parallel.alone():
        np.testing.assert_equal(plain_attempt(self, model).states, shared.states)
    counts[1] += parallel.world_size() > 1
    return shared


def statistics_of(*arguments):
    shared = plain_pass(*arguments)
    with parallel.alone():
        torch.testing.assert_close(shared.tensors(), plain_pass(*arguments).tensors())
    counts[0] += parallel.world_size() > 1
    return shared


alignment.Aligner._paths, alignment.Aligner.attempt = paths, attempt
for module in ("gmm", "compact_update"):
    import_module(f"sgmm.models.{module}").statistics_of = statistics_of
status = main([*sys.argv[1:], "threads=1"])
print("checked {} sums and {} maps".format(*counts))
sys.exit(status)
