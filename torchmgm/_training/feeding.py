"""One epoch of a Trainer as one pass over the samples."""

from typing import Any

import torch
from torch import Tensor

from torchmgm._moments.diagnostics import NonFiniteError
from torchmgm._training import streams
from torchmgm._training.learner import Learner
from torchmgm._training.reading import Reading, ranks_of


class Feeding:
    """Give it each batch from the epoch's first, then :meth:`finish`. Only that waits for the device."""

    def __init__(self, learner: Learner, loader: Any, *, find_repeats: bool) -> None:
        assert learner.passes is not None
        self._learner, self._passes = learner, learner.passes
        self._reading = Reading(loader, self._passes.plan.shape, any_length=learner.takes_any_length)
        self._find_repeats = find_repeats and self._passes.done == 0
        self._kept: list[Tensor] = []
        self._prints: list[Tensor] = []
        self._passes.start_pass()

    def update(self, batch: Tensor) -> None:
        x = self._reading.take(batch)
        self._passes.update(x)
        if self._learner.settings.needs_samples:
            self._kept.append(x.clone())
        if self._find_repeats:
            self._prints.append(streams.fingerprints(x))

    def finish(self, trainer: Any) -> None:
        ranks = ranks_of(trainer)
        try:
            self._passes.finish_pass(ranks)
        except NonFiniteError:
            self._reading.check_finite(self._passes.plan.names)
            raise
        if self._prints:
            streams.check_fingerprints(torch.cat(self._prints), trainer.train_dataloader)
        self._learner.build_layers()
        if self._passes.complete:
            self._learner.choose_penalties(ranks.concatenate(torch.cat(self._kept)) if self._kept else None, ranks)
