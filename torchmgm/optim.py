"""The proximal optimiser."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from torchmgm._base.validation import check_number
from torchmgm._solvers.lasso import soft_threshold
from torchmgm._solvers.proximal import Momentum, accelerated_step

__all__ = ["ProximalGradient"]


class ProximalGradient(torch.optim.Optimizer):
    """Minimise ``loss + lam · ‖parameters‖₁``: a gradient step, then a soft threshold to exact zeros.

    Leave the penalty out of the loss. Each parameter group may have its own ``lr``, ``lam`` and
    ``accelerate``.

    Args:
        lr: the step size, or a function that gives the present one, such as
            ``NodewiseRegression.step_size``. With a function, a group's ``"lr"`` starts at 1 and
            multiplies it, so schedulers still work.
        lam: the penalty.
        accelerate: take FISTA steps, restarting each row when it overshoots. It is far faster on an
            ill-conditioned quadratic loss, but amplifies the noise of minibatch gradients.
    """

    def __init__(
        self,
        params: Iterable[Any],
        lr: float | Callable[[], float | Tensor],
        lam: float = 0.0,
        *,
        accelerate: bool = False,
    ) -> None:
        # Functions are kept out of the groups, whose contents go into checkpoints.
        self._default_step_size = lr if callable(lr) else None
        self._step_sizes: dict[int, Callable[[], float | Tensor] | None] = {}
        super().__init__(params, {"lr": 1.0 if callable(lr) else lr, "lam": lam, "accelerate": accelerate})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        lr = param_group.get("lr", self._default_step_size or self.defaults["lr"])
        lam = check_number("lam", param_group.get("lam", self.defaults["lam"]))
        factor = 1.0 if callable(lr) else check_number("lr", lr, positive=True)
        self._step_sizes[len(self.param_groups)] = lr if callable(lr) else None
        super().add_param_group(param_group | {"lr": factor, "lam": lam})

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {name: getattr(self, name) for name in ("_default_step_size", "_step_sizes")}

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for index, group in enumerate(self.param_groups):
            step_size = self._step_sizes[index]
            for parameter in group["params"]:
                if parameter.grad is not None:
                    lr = group["lr"] if step_size is None else group["lr"] * step_size()
                    parameter.copy_(self._stepped(parameter, parameter.grad, lr, group))
        return loss

    def _stepped(self, parameter: Tensor, grad: Tensor, lr: float | Tensor, group: dict[str, Any]) -> Tensor:
        if not group["accelerate"]:
            return soft_threshold(parameter - lr * grad, lr * group["lam"])
        state = self.state[parameter]
        momentum = Momentum(**state) if state else Momentum.at_rest(parameter)
        stepped = accelerated_step(parameter, lr * grad, lr * group["lam"], momentum)
        state.update(vars(momentum))
        return stepped
