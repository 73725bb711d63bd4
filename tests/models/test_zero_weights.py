import torch
from builders import normal

from sgmm.models.mixtures import Mixtures


def test_a_gaussian_of_no_weight_changes_no_statistics(kernels):
    draw, kept = normal(0), [0, 2, 3]
    gaussians = torch.tensor([1, 0, 0.4, 0.6]).log(), draw(4, 3), draw(4, 3).exp()
    frames, states = draw(9, 3), torch.arange(9) % 2
    found = Mixtures(*gaussians, torch.tensor([0, 2, 4])).statistics(frames, states)
    without = Mixtures(*(each[kept] for each in gaussians), torch.tensor([0, 1, 3]))
    expected = without.statistics(frames, states)
    torch.testing.assert_close(found.log_likelihood, expected.log_likelihood, rtol=1e-5, atol=0)
    torch.testing.assert_close(found.sums[kept], expected.sums, rtol=1e-4, atol=1e-5)
    assert found.sums[1].abs().max() < 1e-9
