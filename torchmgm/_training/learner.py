"""What ``MatrixNSModule`` learns and how, with no Trainer in sight."""

import math
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from torchmgm._base import rules
from torchmgm._base.files import check_version, field_values
from torchmgm._base.ranks import Ranks
from torchmgm._base.validation import mode_label
from torchmgm._data.trials import Position
from torchmgm._estimate.methods import NeighbourhoodSelection
from torchmgm._estimate.result import ModeFit, Result
from torchmgm._estimate.settings import Settings
from torchmgm._moments.summary import Summary
from torchmgm._selection.choice import choose
from torchmgm._selection.record import Selection
from torchmgm._solvers import lasso, proximal
from torchmgm._solvers.solutions import Solutions
from torchmgm.nn import NodewiseRegression

CHECKPOINT_VERSION = 1


class Learner(nn.Module):
    """One ``NodewiseRegression`` for each mode, and the moments that they are trained on.

    Minibatches feed the moments, and steps follow the moments' gradient. A minibatch's own gradient
    is too noisy for its soft threshold ever to settle on the right zeros.
    """

    def __init__(self, settings: Settings, tol: float) -> None:
        super().__init__()
        self.settings, self.tol = settings, tol
        self.layers = nn.ModuleDict()
        self.reset()

    def reset(self) -> None:
        self.layers.clear()
        self.summary: Summary | None = None
        self.positions: dict[str, Position] = {}
        self.selections: dict[int, Selection] = {}
        self.violations: dict[int, float] = {}  # as of the last check, and only on the complete moments
        self._tested: list[int] = []  # modes whose edges were chosen by tests, and so need no training
        self._widths: dict[int, int] = {}
        self._lams: dict[int, Tensor] = {}

    def build(self, summary: Summary, device: torch.device) -> None:
        self.summary = summary
        for mode in summary.wanted:
            self.layers[mode_label(mode)] = NodewiseRegression(
                summary.shape[mode], mode=mode, scale=summary.scale, device=device, dtype=torch.float64
            )

    @property
    def weights(self) -> dict[int, Tensor]:
        modes = () if self.summary is None else self.summary.wanted
        return {mode: self.layers[mode_label(mode)].get_parameter("weight") for mode in modes}

    @property
    def has_moments(self) -> bool:
        return self.summary is not None and self.summary.complete

    @property
    def converged(self) -> bool:
        return self.has_moments and all(map(self._has_converged, self.weights))

    def lam(self, mode: int) -> float | Tensor | None:
        """The penalty that a mode trains with, ``(p, 1)`` if by node; None while it has none."""
        if self.settings.criterion == "lam":
            return self.settings.of_mode("lam", mode)
        if mode not in self.selections or mode in self._tested:
            return None
        if mode not in self._lams:
            self._lams[mode] = self.selections[mode].lam.view(-1, 1).to(self.weights[mode].device)
        return self._lams[mode]

    @torch.no_grad()
    def choose_penalties(self, samples: Tensor | None, ranks: Ranks) -> None:
        assert self.summary is not None
        for mode, choice in choose(NeighbourhoodSelection(self.summary, samples, ranks), self.settings).items():
            self.selections[mode] = choice.selection
            if choice.refit is not None:
                self.weights[mode].copy_(choice.refit.coef(0))
                self.violations[mode] = choice.refit.violation
                self._tested.append(mode)

    @torch.no_grad()
    def step(self, optimizer: Any, ranks: Ranks) -> None:
        """One round for each mode, on this rank's nodes. Never waits for the device.

        The optimiser's soft-threshold step admits the most promising edges, and once the moments
        are complete, ``refine_`` settles them.
        """
        rounds = []
        for group, (mode, weight) in zip(optimizer.param_groups[1:], self.weights.items(), strict=True):
            gram, lam, nodes = self._gram(mode), self.lam(mode), ranks.share(len(weight))
            weight.grad = None
            if gram is not None and lam is not None and not self._has_converged(mode):
                own_lam = lam.expand(len(weight), 1)[nodes] if isinstance(lam, Tensor) else lam
                grad = lasso.gradient(gram, weight[nodes], nodes)
                width = self._widths.get(mode, proximal.FIRST_WIDTH)
                index = proximal.working_set(gram, weight[nodes], grad, own_lam, width, nodes)
                weight.grad = torch.zeros_like(weight)
                weight.grad[nodes].scatter_(-1, index, grad.gather(-1, index))
                group.update(lr=proximal.step_size(gram), lam=lam)
                rounds.append((gram, weight[nodes], own_lam, index, nodes))
        optimizer.step()
        for arguments in rounds if self.has_moments else ():
            proximal.refine_(*arguments)
        for weight in self.weights.values():
            ranks.merge_rows_(weight)

    @torch.no_grad()
    def measure(self) -> dict[str, Tensor]:
        """The metrics to log, left on the device; none before the first Gram matrix."""
        metrics, losses, violations = {}, [], []
        for mode, weight in self.weights.items():
            gram, lam = self._gram(mode), self.lam(mode)
            if gram is None or (lam is None and mode not in self._tested):
                return {}
            penalty = 0.0 if lam is None else (lam * weight.abs()).sum(1)
            losses.append((lasso.squared_errors(gram, weight) / 2 + penalty).mean())
            violations.append(self._violation(mode))
            metrics[f"train/{mode_label(mode)}_edges"] = rules.edge_count(weight, self.settings.rule).double()
        if not losses:
            return {}
        return {
            "train/loss": torch.stack(losses).sum(),
            "train/kkt_violation": torch.stack(violations).max(),
        } | metrics

    @torch.no_grad()
    def check(self) -> None:
        """Wait for the device, note how far each mode is from its optimum, and make room for its support."""
        for mode, weight in self.weights.items():
            self.violations[mode] = self._violation(mode).item()
            self._widths[mode] = proximal.next_width(weight)

    def result(self) -> Result:
        assert self.summary is not None
        self.follow_weights()
        fits = {}
        for mode, weight in self.weights.items():
            solution = Solutions.of_steps([weight.detach().double().to_sparse()], self._violation(mode).item())
            fits[mode] = ModeFit.of(self.summary, mode, solution, self.selections[mode])
        return Result(fits, self.settings, self.summary.count, self.summary.names, self.positions)

    def follow_weights(self) -> None:
        """Move the moments to the weights' device. They are not buffers, which ``.half()`` would round."""
        if self.summary is not None and self.summary.cells is not None:
            device = next(iter(self.weights.values())).device
            if self.summary.cells.mean.device != device:
                self.summary = Summary.from_state(tree_map_only(Tensor, lambda x: x.to(device), self.summary.state()))
                self._lams.clear()

    def get_extra_state(self) -> dict[str, Any]:
        return {
            "version": CHECKPOINT_VERSION,
            "settings": asdict(self.settings),
            "summary": self.summary and self.summary.state(),
            "positions": self.positions,
            "selections": {mode: field_values(selection) for mode, selection in self.selections.items()},
            "violations": dict(self.violations),
            "tested": list(self._tested),
            "widths": dict(self._widths),
        }

    def set_extra_state(self, state: dict[str, Any]) -> None:
        """Runs before the layers load, and so can build them at the stored sizes."""
        check_version(state["version"], CHECKPOINT_VERSION, "the checkpoint")
        stored, own = asdict(Settings(**state["settings"])), asdict(self.settings)
        if differing := [f"{name}={stored[name]!r}, not {own[name]!r}" for name in own if stored[name] != own[name]]:
            raise ValueError(f"the checkpoint was trained with other settings: {'; '.join(differing)}")
        device = next((weight.device for weight in self.weights.values()), torch.device("cpu"))
        self.reset()
        if state["summary"] is not None:
            self.build(Summary.from_state(state["summary"]), device)
        selections = tree_map_only(Tensor, Tensor.cpu, state["selections"])
        self.selections = {mode: Selection(**selection) for mode, selection in selections.items()}
        self.positions, self.violations = state["positions"], dict(state["violations"])
        self._tested, self._widths = list(state["tested"]), dict(state["widths"])

    def _has_converged(self, mode: int) -> bool:
        return mode in self._tested or self.violations.get(mode, math.inf) <= self.tol

    def _gram(self, mode: int) -> Tensor | None:
        return None if self.summary is None else self.summary.running_gram(mode)

    def _violation(self, mode: int) -> Tensor:
        gram, lam, weight = self._gram(mode), self.lam(mode), self.weights[mode].detach().double()
        if gram is None or lam is None:
            return weight.new_full((), self.violations[mode])
        return lasso.kkt_violation(gram, weight, lam)
