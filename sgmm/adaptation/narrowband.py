"""A wideband model for narrow audio, with no retraining: the missing band is marginalised.

The front end estimates the empty mel bins. Its error is noise of a known covariance N on the
frames, so each Gaussian's covariance becomes Σ + N. Behind a map that whitens the typical such
sum, the Gaussians are nearly diagonal again, and are scored as fast as before.
"""

import numpy as np
import torch
from torch import Tensor

from sgmm.features.cepstral.bandwidth import estimation_errors
from sgmm.features.cepstral.energies import cepstra_of
from sgmm.features.extractor import Band
from sgmm.features.pipeline import FrontEnd
from sgmm.models.base import AcousticModel
from sgmm.models.gmm import GMM
from sgmm.models.mixtures import DiagonalModel
from sgmm.models.transformed import Transformed


def for_narrow_band(model: AcousticModel, front_end: FrontEnd, band: Band | None) -> AcousticModel:
    """For audio that fills only `band`. Only diagonal Gaussians can be changed so."""
    settings = front_end.settings
    if band is None or settings.normalize_variance:  # The frames' scale is then not known here.
        return model
    with torch.no_grad():
        energies = estimation_errors(band, settings, front_end.reach)
        frames = front_end.finish(cepstra_of(energies, settings)).double().numpy()
        return _with_noise(model, (frames - frames[-1]).T @ (frames - frames[-1]))


def _with_noise(model: AcousticModel, noise: np.ndarray) -> AcousticModel:
    """`noise` [D, D] is the covariance of what is added to the frames."""
    if isinstance(model, Transformed):
        linear = model.transform[:, :-1].double().cpu().numpy()
        return Transformed(_with_noise(model.model, linear @ noise @ linear.T), model.transform)
    if not isinstance(model, DiagonalModel):
        return model
    mixtures = model.mixtures()
    means, variances = (part.double() for part in (mixtures.means, mixtures.variances))
    typical = variances.mean(0).sqrt().cpu().numpy()
    values, vectors = np.linalg.eigh(noise / np.outer(typical, typical))
    whitening = (vectors / np.sqrt(1 + values)) @ vectors.T / typical

    def tensor(array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(means)

    added = tensor((whitening @ noise * whitening).sum(1))
    log_variances = (variances @ tensor(whitening**2).T + added).log()
    parts = mixtures.log_weights, means @ tensor(whitening).T, log_variances
    log_weights, means, log_variances = (part.to(mixtures.means) for part in parts)
    inner = GMM(log_weights, means, log_variances, mixtures.offsets)
    return Transformed(inner, tensor(np.pad(whitening, ((0, 0), (0, 1)))).to(means))
