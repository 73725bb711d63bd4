import numpy as np
import pytest
import torch
from builders import noise, static_features

from sgmm.features.cepstral.cepstra import frequency_warps
from sgmm.features.cepstral.extractor import Cepstra
from sgmm.features.maps import affine, splice
from sgmm.features.settings import FrontEndSettings
from sgmm.training.gradient.augmentation import Warping

SETTINGS, CPU = FrontEndSettings(), torch.device("cpu")


def vowel(scale):
    """The mean cepstrum of noise through three resonances, less that of the noise alone."""
    white, hertz = 0.01 * noise(32000), torch.fft.rfftfreq(32000, 1 / 16000) / scale
    gain = sum(3 * (-(((hertz - f) / (0.2 * f)) ** 2)).exp() for f in (600, 1500, 2800)).exp()
    shaped = torch.fft.irfft(torch.fft.rfft(white) * gain)
    return (
        static_features(shaped, 16000, SETTINGS) - static_features(white, 16000, SETTINGS)
    ).mean(0)


@pytest.mark.parametrize("factor", [0.9, 1.1])
def test_a_warp_gives_the_cepstra_of_audio_with_its_resonances_moved(factor):
    warp = torch.from_numpy(frequency_warps(np.array([factor]), 16000, 23, 13)[0]).float()
    assert (vowel(1) @ warp - vowel(factor)).norm() < 0.25 * (vowel(1) - vowel(factor)).norm()


def test_each_chunk_has_one_warp_of_its_static_features_and_then_the_transform():
    static, transform = noise(6, 13), noise(4, 40)
    warping = Warping.within(0.1, Cepstra(SETTINGS), transform, CPU)
    torch.testing.assert_close(warping.maps[len(warping.maps) // 2], torch.eye(13))
    found = warping(splice(static, 1).expand(30, -1, -1), torch.Generator().manual_seed(0))
    possible = torch.stack([affine(splice(static @ each, 1), transform) for each in warping.maps])
    gaps, which = (found[:, None] - possible).abs().amax((2, 3)).min(1)
    assert gaps.max() < 1e-4 and len(which.unique()) > 10
