"""The later passes over series: the Gram matrices along time, and then that of time itself."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchmgm._base.matrices import node_scales
from torchmgm._base.ranks import Ranks
from torchmgm._base.validation import split_samples
from torchmgm._moments import diagnostics
from torchmgm._moments.autoregression import filtered
from torchmgm._moments.blocks import BlockProducts
from torchmgm._moments.cells import Survey
from torchmgm._moments.plan import Plan
from torchmgm._moments.record import Moments
from torchmgm._moments.series import SeriesModel, SeriesTransform, TimeView
from torchmgm._moments.whitening import concentration, fit_whitener

_CHUNK = 2**17  # numbers, so that a chunk stays in the cache from one step to the next


class FilterPass:
    def __init__(self, plan: Plan, model: SeriesModel) -> None:
        self._plan, self._model = plan, model
        self._seen = self._points = 0
        ceilings = model.ceilings or [None] * plan.time
        self._blocks = [BlockProducts(*each) for each in zip(model.residuals, ceilings, strict=True)]
        self._means: dict[tuple[int, int], tuple[Tensor, Tensor]] = {}  # by mode and block: weighted sum, and weight

    def update(self, batch: Tensor) -> None:
        model = self._model
        self._seen += len(batch)
        self._points += len(batch) * max(batch.shape[-1] - model.order - model.levelling.centres, 0)
        widening = max(1, max(self._plan.shape[:-1]) // batch.shape[-1])
        for chunk in split_samples(batch, _CHUNK // widening):
            for place, innovations in enumerate(model.innovations(chunk)):
                for mode, blocks in enumerate(self._blocks):
                    stacked = model.stack(innovations, mode)
                    weights = blocks.update(stacked)
                    if model.levelling.evoked is not None:
                        self._add_to_mean(mode, place, stacked, weights)

    def finish(self, ranks: Ranks) -> Moments:
        plan, model = self._plan, self._model
        seen, points = map(sum, zip(*ranks.gather((self._seen, self._points)), strict=True))
        diagnostics.check_same_count(seen, model.count)
        grams, sizes, rescalings, dependent = {}, {}, {}, []
        for mode, blocks in enumerate(self._blocks):
            blocks.share(ranks)
            gram = blocks.gram() - self._weighted_means(mode, ranks) / blocks.weighted_points
            diagnostics.require_finite(gram)
            varies = gram.diagonal() > model.noise[mode]
            gram = gram * varies.outer(varies)
            sizes[mode] = blocks.effective_size(points * model.unshared * model.worth[mode], model.unshared)
            if mode in plan.wanted:
                diagnostics.name_constant_nodes(~varies, mode, plan.names, "along time")
                observations = points * model.unshared * math.prod(plan.shape[:-1]) / len(gram)
                if observations >= len(gram) and diagnostics.check_rank(gram, varies, mode, plan):
                    dependent.append(mode)
            rescalings[mode] = _rescaling(gram, plan, model.power)
            grams[mode] = gram * rescalings[mode].outer(rescalings[mode])
        return Moments(plan, model.count, SeriesTransform(model, rescalings), grams, sizes, tuple(dependent))

    def _add_to_mean(self, mode: int, place: int, stacked: Tensor, weights: Tensor) -> None:
        if (mode, place) not in self._means:
            self._means[mode, place] = stacked.new_zeros(stacked.shape[1:]), weights.new_zeros(())
        total, weight = self._means[mode, place]
        total.view(-1).addmv_(stacked.flatten(1).T, weights)
        weight += weights.sum()

    def _weighted_means(self, mode: int, ranks: Ranks) -> Tensor | float:
        """Their products. The plain mean spreads an artefact over every run, and this takes it out again."""
        means = [each for (own, _), each in sorted(self._means.items()) if own == mode]
        return sum(ranks.sum_(total) @ total.T / ranks.sum_(weight) for total, weight in means)


class TimePass:
    """``before`` holds the other modes' Gram matrices, by which they are decorrelated."""

    def __init__(self, plan: Plan, survey: Survey, before: Moments) -> None:
        assert isinstance(before.transform, SeriesTransform)
        self._plan, self._survey, self._before = plan, survey, before
        self._whiteners = [
            fit_whitener(before.grams[mode], before.effective_sizes[mode], plan.observations(self._freedom, mode))
            for mode in range(plan.time)
        ]
        matrices = [
            (each.matrix if plan.whiten else torch.eye(len(each.matrix)).to(each.matrix)) * before.units(mode)
            for mode, each in enumerate(self._whiteners)
        ]
        view = TimeView(survey.scaling.offset, survey.scaling.factor.sign(), matrices)
        self._transform = replace(before.transform, time=view)
        self._seen = 0
        self._gram = view.offset.new_zeros(plan.shape[-1], plan.shape[-1])
        self._energies = view.offset.new_zeros(2)

    @property
    def _freedom(self) -> int:
        return self._plan.freedom(self._before.count)

    def update(self, batch: Tensor) -> None:
        self._seen += len(batch)
        fibres = self._transform.fibres(batch, self._plan.time)
        self._gram.addmm_(fibres, fibres.T)
        innovations = filtered(fibres.T, self._transform.model.taps)
        energies = innovations.square().sum(1).view(len(batch), math.prod(self._plan.shape[:-1])).sum(1)
        self._energies += torch.stack([energies.sum(), energies.square().sum()])

    def finish(self, ranks: Ranks) -> Moments:
        plan, before, time = self._plan, self._before, self._plan.time
        seen = sum(ranks.gather(self._seen))
        diagnostics.check_same_count(seen, before.count)
        gram = ranks.sum_(self._gram).div_(plan.observations(seen, time))
        diagnostics.require_finite(gram)
        suspect = time in self._survey.suspects
        dependent = (time,) if suspect and diagnostics.check_rank(gram, gram.diagonal() > 0, time, plan) else ()
        factors = _rescaling(gram, plan, self._transform.model.power)
        return replace(
            before,
            transform=replace(self._transform, rescalings={**self._transform.rescalings, time: factors}),
            grams={**before.grams, time: gram.mul_(factors).mul_(factors[:, None])},
            effective_sizes={**before.effective_sizes, time: self._effective_size(seen, ranks)},
            dependent=before.dependent + dependent,
        )

    def _effective_size(self, seen: int, ranks: Ranks) -> float:
        spread = 1.0
        for mode, each in enumerate(self._whiteners):
            gram = self._before.grams[mode]
            spread *= concentration(each.matrix @ gram @ each.matrix.T if self._plan.whiten else gram)
        total, squares = ranks.sum_(self._energies).tolist()
        unevenness = seen * (squares / total) / total / (1 + 2 * spread / self._plan.shape[-1])
        return self._freedom / spread / max(unevenness, 1.0)


def _rescaling(gram: Tensor, plan: Plan, power: float) -> Tensor:
    """To a unit diagonal, or else to the mean square that the samples had before they were filtered."""
    if plan.scale == "standardize":
        return node_scales(gram).reciprocal()
    return (power / gram.diagonal().mean()).sqrt().repeat(len(gram)) if plan.whiten else torch.ones_like(gram[0])
