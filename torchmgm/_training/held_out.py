"""The error of predicting each node from its neighbours, on samples that training did not see."""

from typing import Any

import torch
from torch import Tensor

from torchmgm._base.ranks import Ranks
from torchmgm._base.validation import mode_label
from torchmgm._solvers import lasso
from torchmgm._training.learner import Learner
from torchmgm._training.reading import Reading


class HeldOutError:
    """Mean squared error over one validation epoch, under the training data's scaling."""

    def __init__(self, learner: Learner) -> None:
        self._learner = learner
        self._readings: list[Reading] = []
        self._totals: dict[int, Tensor] = {}  # for each loader: its samples, then each mode's summed error

    def start(self, loaders: Any) -> None:
        self._learner.follow_weights()
        passes, self._readings, self._totals = self._learner.passes, [], {}
        if passes is not None and passes.transform is not None:
            if isinstance(loaders, dict):
                loaders = list(loaders.values())
            self._readings = [
                Reading(each, passes.plan.shape) for each in (loaders if type(loaders) in (list, tuple) else [loaders])
            ]

    def update(self, x: Tensor, loader: int) -> None:
        transform = self._learner.passes.transform if self._learner.passes else None
        if transform is None or not self._readings:
            return
        x = self._readings[loader].take(x)
        weights = self._learner.weights
        total = self._totals.setdefault(loader, x.new_zeros(1 + len(weights), dtype=torch.float64))
        total[0] += len(x)
        for place, (mode, weight) in enumerate(weights.items() if len(x) else (), start=1):
            total[place] += len(x) * lasso.squared_errors(transform.gram_of(x, mode), weight.detach().double()).mean()

    def metrics(self, ranks: Ranks) -> dict[str, Tensor]:
        metrics = {}
        for loader, total in self._totals.items():
            assert self._learner.passes is not None
            self._readings[loader].check_finite(self._learner.passes.plan.names)
            errors = ranks.sum_(total)[1:] / total[0]
            prefix = f"val{loader or ''}"
            metrics[f"{prefix}/loss"] = errors.mean()
            for mode, error in zip(self._learner.weights, errors, strict=True):
                metrics[f"{prefix}/{mode_label(mode)}_error"] = error
        self._readings, self._totals = [], {}
        return metrics
