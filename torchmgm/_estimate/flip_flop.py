"""The penalised likelihood of Leng and Tang: one graphical lasso for each mode, in turn."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmgm._base.warnings import ConvergenceWarning, warn
from torchmgm._moments.scaling import multiply_others, unfold
from torchmgm._solvers.precision import PrecisionFit, graphical_lasso

_SETTLED = 1e-5
_MAX_ROUNDS = 500


@dataclass
class FlipFlopFit:
    """For each mode, its last graphical lasso and the weighted Gram matrix that it was fitted to."""

    fits: list[PrecisionFit]
    grams: list[Tensor]


def flip_flop(x: Tensor, lams: Sequence[float]) -> FlipFlopFit:
    """Alternate from identity precisions on scaled ``(n, p, q, ...)`` samples, on the CPU."""
    stacks = [unfold(x, mode) for mode in range(x.ndim - 1)]
    precisions = [torch.eye(len(stack), dtype=x.dtype, device=x.device) for stack in stacks]
    fits: dict[int, PrecisionFit] = {}
    grams: dict[int, Tensor] = {}
    for _ in range(_MAX_ROUNDS):
        change = 0.0
        for mode, stack in enumerate(stacks):
            grams[mode] = unfold(multiply_others(x, precisions, mode), mode) @ stack.T / stack.shape[1]
            fits[mode] = graphical_lasso(grams[mode], lams[mode], penalise_diagonal=True, start=fits.get(mode))
            precision = fits[mode].precision
            if mode < len(stacks) - 1:  # the modes share one scale, and the last mode carries it
                precision = precision / precision[0, 0]
            change = max(change, ((precision - precisions[mode]).norm() / precision.norm()).item())
            precisions[mode] = precision
        if change <= _SETTLED:
            break
    else:
        warn(
            f"flip-flop did not converge: after {_MAX_ROUNDS} rounds a precision still moves by {change:.1e}",
            ConvergenceWarning,
        )
    return FlipFlopFit(list(fits.values()), list(grams.values()))
