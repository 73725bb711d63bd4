"""Gaussian selection, by a UBM, by monophones, or by both."""

from typing import Any, Self

import torch
from torch import Tensor

from sgmm.base.errors import TensorError
from sgmm.models.base import AcousticModel, Work
from sgmm.models.derived import held
from sgmm.models.inputs import Data, Lengths, check_sizes
from sgmm.models.ubm import UBM
from sgmm.ops.choices import Choice
from sgmm.ops.ragged import owners_of
from sgmm.selection.base import Selected
from sgmm.selection.fitting import fit_selectors
from sgmm.selection.monophones import LOOP_REACH, Monophones, groups_of


class GaussianSelection(Selected, kind="gaussian_selection"):
    """A subspace model, scored over only each frame's `top` shared Gaussians.

    It maps frames `[..., D]` to state log-likelihoods `[..., S]`. Gradients pass through the
    scores that are kept, and not through the choice.

    Args:
        model: A compact or full SGMM, or an `SVA`. It is shared and not copied.
        ubm: Ranks the Gaussians, and must be the one that the model was made from. With none, the
            model ranks its own.
        top: The Gaussians that a frame keeps.
        floor: A state that has none of them scores this far below the frame's best.
        freeze: Keep gradients from the model, and leave it out of `parameters()`.

    Example:
        >>> import torch
        >>> from sgmm.nn import CompactSGMM
        >>> frames, labels = torch.randn(200, 3), torch.randint(6, (200,))
        >>> model = CompactSGMM.from_ubm(UBM(4, 3), states=6, rank=2)
        >>> GaussianSelection(model, top=2).fit(frames, labels)(frames).shape
        torch.Size([200, 6])
    """

    monophones: Monophones | None

    def __init__(
        self,
        model: AcousticModel,
        ubm: UBM | None = None,
        top: int = 8,
        floor: float = 20.0,
        freeze: bool = False,
    ) -> None:
        super().__init__(model, "ubm", freeze=freeze)
        check_sizes(top=top)
        sizes = self.plain().num_shared, model.dim
        if ubm is not None and (not isinstance(ubm, UBM) or ubm.means.shape != sizes):
            raise TensorError(
                "this model needs a UBM of {} Gaussians and {} dimensions".format(*sizes)
            )
        self.ubm, self.top, self.floor, self.monophones, self.keep = ubm, top, floor, None, 0

    @classmethod
    def from_monophones(
        cls,
        model: AcousticModel,
        monophones: AcousticModel,
        monophone_states: Tensor,
        states: int = 11,
        *,
        context: bool = False,
        penalty: float = 0.0,
        keep: int = 0,
        top: int = 0,
        floor: float = 20.0,
        freeze: bool = False,
        posterior: float = 0.0,
    ) -> "GaussianSelection":
        """A model, scored in only the states of each frame's best monophone states.

        The other states get their monophone state's score, so the monophones learn too.

        Args:
            model: Any model of Gaussians, with S states.
            monophones: A model of the same frames, with M states.
            monophone_states: Each state's monophone state `[S]`, in rising order.
            states: The monophone states that a frame takes; 0 to go by `posterior`.
            context: Rank them in a phone loop over the neighbouring frames.
            penalty: Taken from the scores of the states that are not chosen.
            keep: Above 0, a state sums only so many of its Gaussians, the best.
            top: Above 0, a state sums only the frame's best shared Gaussians, so many.
            floor: With `top`, a state with none of them scores this far below the frame's best.
            freeze: Keep gradients from the model, and leave it out of `parameters()`.
            posterior: With `states=0`, a frame takes the monophone states of at least this.

        Returns:
            A module from frames `[..., T, D]` to state log-likelihoods `[..., T, S]`.

        Example:
            >>> import torch
            >>> from sgmm.nn import CompactSGMM
            >>> model, monophones = (CompactSGMM.from_ubm(UBM(4, 3), size, 2) for size in (6, 3))
            >>> owners = torch.tensor([0, 0, 1, 1, 2, 2])
            >>> selection = GaussianSelection.from_monophones(model, monophones, owners, states=1)
            >>> selection(torch.randn(10, 3)).shape
            torch.Size([10, 6])
        """
        check_sizes(0 if posterior > 0 else 1, states=states)
        check_sizes(0, keep=keep, top=top)
        selection, groups = cls.__new__(cls), groups_of(model, monophones, monophone_states)
        Selected.__init__(selection, model, "gms_ubm" if top else "gms", groups, freeze)
        fixed = selection.plain().groups()
        if fixed is not None and not torch.equal(fixed, groups):
            raise TensorError("selection=gms needs a codebook for each monophone state")
        if keep and (top or "pruning" not in selection.plain().selections):
            raise TensorError("keep does not apply to this model and method")
        selection.ubm, selection.top, selection.floor, selection.keep = None, top, floor, keep
        selection.monophones = Monophones(monophones, states, context, penalty, posterior)
        return selection

    @torch.inference_mode(False)
    @torch.no_grad()
    def fit(self, frames: Data, labels: Tensor | None = None, lengths: Lengths = None) -> Self:
        """Make new selectors. The model, and the selectors that were given, stay as they are.

        The UBM becomes that of the frames which each shared Gaussian takes, since training moves
        those away from where they began. The monophones get some steps of EM.

        Args:
            frames: `[..., T, D]`, or an iterable of batches `(frames, labels[, lengths])`.
            labels: Each frame's state `[..., T]`. A negative one marks padding.
            lengths: The frames `[...]` that count in each sequence.

        Returns:
            This module.
        """
        chooser, dtype = self.monophones, held(self, "_parameters")[0].dtype
        owners, given = owners_of(self.groups, self.num_states), chooser and chooser.model
        ubm, monophones = fit_selectors(
            self.plain(), given, owners, self.top > 0, (frames, labels, lengths)
        )
        self.ubm = ubm and ubm.to(dtype)
        if chooser is not None and monophones is not None:
            chooser.model = monophones.to(dtype)
        return self

    @property
    def reach(self) -> int:
        return LOOP_REACH if self.monophones is not None and self.monophones.context else 0

    def arguments(self) -> dict[str, Any]:
        found = {name: getattr(self, name) for name in ("model", "top", "floor", "freeze")}
        if self.ubm is not None:
            found |= {f"ubm/{name}": x for name, x in self.ubm.state_dict().items()}
        if (chooser := self.monophones) is not None:
            rule = "states", "context", "penalty", "posterior"
            found |= {name: getattr(chooser, name) for name in rule}
            found |= {"monophones": chooser.model, "keep": self.keep}
            found["monophone_states"] = owners_of(self.groups, self.num_states)
        return found

    @classmethod
    def from_arguments(cls, **arguments: Any) -> Any:
        names = [name for name in arguments if name.startswith("ubm/")]
        tensors = {name.removeprefix("ubm/"): arguments.pop(name) for name in names}
        selection = (cls.from_monophones if "monophones" in arguments else cls)(**arguments)
        if tensors:
            covariance = "diagonal" if "log_variances" in tensors else "full"
            gaussians, dim = tensors["means"].shape
            selection.ubm = UBM(gaussians, dim, covariance).to(tensors["means"])
            selection.ubm.load_state_dict(tensors)
        return selection

    def extra_repr(self) -> str:
        return f"top={self.top or 'all'}, freeze={self.freeze}"

    def score_all(self, frames: Tensor, lengths: list[int]) -> Tensor:
        model = self.plain()
        choice = None if self.monophones is None else self.monophones(frames, lengths, self.groups)
        if self.top:
            return model.score_shared(frames, self._best(frames), choice, self.floor)
        return model.score_chosen(frames, choice, self.keep)

    def work(self, frames: Tensor, lengths: list[int] | None = None) -> Work:
        model, choice, spent = self.plain(), Choice.of_all(self.groups, frames), 0
        if self.monophones is not None:
            choice = self.monophones(frames, lengths or [len(frames)], self.groups)
            spent = sum(self.monophones.model.work(frames))
        work = (
            model.work_shared(self._best(frames), choice) if self.top else model.work_chosen(choice)
        )
        return Work(work.model, work.preselection + spent)

    def _best(self, frames: Tensor) -> Tensor:
        if self.ubm is None:
            return self.model.resolved().best_shared(frames, self.top)  # type: ignore[operator]
        return self.ubm.best(frames.to(self.ubm.means.dtype), self.top)[1]
