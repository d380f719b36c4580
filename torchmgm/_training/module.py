"""``MatrixNSModule``'s logic, free of either Lightning package's base class."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from torchmgm._base.validation import Mode, check_count, check_number
from torchmgm._base.warnings import ConvergenceWarning, warn
from torchmgm._data.trials import Trials
from torchmgm._estimate.result import Result
from torchmgm._estimate.settings import Settings
from torchmgm._moments.diagnostics import NonFiniteError
from torchmgm._moments.passes import Passes
from torchmgm._solvers import nodewise, proximal
from torchmgm._training.held_out import HeldOutError
from torchmgm._training.learner import Learner
from torchmgm._training.reading import Reading, check_loader, ranks_of, samples_of
from torchmgm.optim import ProximalGradient

if TYPE_CHECKING:
    import networkx
    from pytorch_lightning import LightningModule as _Base
else:
    _Base = object

_DENSE_COPIES = 10


class MatrixNS(_Base):
    """Learns every mode's graph by proximal gradient, from minibatches of ``(n, p, q, ...)`` samples.

    The first epoch learns the scaling, the second the Gram matrices (whitening takes four more), and
    training stops by itself once the KKT violation is under ``tol``. The other arguments are those of
    :func:`torchmgm.fit`, and so are the answers. Cross-validation and StARS keep the samples in
    memory; every other choice streams.
    """

    def __init__(
        self,
        lam: float | Sequence[float] | None = None,
        *,
        density: float | Sequence[float] | None = None,
        select: str | None = None,
        fdr: float | None = None,
        scale: str = "standardize",
        whiten: bool | None = None,
        latent: int | str | Sequence[int | str] | None = None,
        modes: Mode | Sequence[Mode] | None = None,
        rule: str = "and",
        lams: Sequence[float] | Tensor | None = None,
        folds: int = 5,
        gamma: float = 0.5,
        subsamples: int = 20,
        instability: float = 0.05,
        seed: int = 0,
        tol: float = nodewise.TOLERANCE,
    ) -> None:
        super().__init__()
        folds = check_count("folds", folds, 2)  # labels could not follow shuffled samples
        settings = Settings(
            lam=lam,
            density=density,
            select=select,
            fdr=fdr,
            method="ns",
            scale=scale,
            whiten=whiten,
            latent=latent,
            modes=modes,
            rule=rule,
            lams=lams,
            folds=folds,
            gamma=gamma,
            subsamples=subsamples,
            instability=instability,
            seed=seed,
        )
        tol = check_number("tol", tol, positive=True)
        options = {name: value for name, value in asdict(settings).items() if name != "method"}
        self.save_hyperparameters(options | {"tol": tol})
        self.automatic_optimization = False
        self._learner = Learner(settings, tol)
        # The layers come with the first batch, but optimisers and DDP want a parameter before that.
        self._placeholder = nn.Parameter(torch.zeros(1))
        self._held_out = HeldOutError(self._learner)
        self._forget_run()

    @property
    def converged(self) -> bool:
        return self._learner.converged

    def result(self) -> Result:
        """The graphs as :func:`torchmgm.fit` returns them, with a warning if training was cut short."""
        if not self._learner.has_moments:
            raise RuntimeError(f"there is no graph yet: {self._shortfall()}")
        if not self.converged:
            warn(f"this graph may be wrong: {self._shortfall()}", ConvergenceWarning)
        return self._learner.result()

    def coef(self, mode: Mode = "row") -> Tensor:
        return self.result().coef(mode)

    def adjacency(self, mode: Mode = "row", rule: str | None = None) -> Tensor:
        return self.result().adjacency(mode, rule)

    def graph(self, mode: Mode = "row", rule: str | None = None, *, statistics: bool | None = None) -> "networkx.Graph":
        return self.result().graph(mode, rule, statistics=statistics)

    def precision(self, mode: Mode = "row", rule: str | None = None) -> Tensor:
        return self.result().precision(mode, rule)

    def pvalues(self, mode: Mode = "row") -> Tensor:
        return self.result().pvalues(mode)

    def setup(self, stage: str) -> None:
        if self.trainer.strategy.root_device.type == "mps":
            raise ValueError("the moments need float64, which MPS lacks: use Trainer(accelerator='cpu')")
        if self.trainer.precision in ("16-true", "bf16-true", "16-mixed"):
            raise ValueError(f"MatrixNSModule works in float64, and takes no precision={self.trainer.precision!r}")
        if stage == "fit":
            self._forget_run()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._belongs_to_this_run = True  # a checkpoint being resumed is restored after setup()

    def configure_optimizers(self) -> ProximalGradient:
        parameters = [self._placeholder, *self._learner.weights.values()]
        return ProximalGradient([{"params": [parameter]} for parameter in parameters], lr=1.0)

    def on_train_start(self) -> None:
        check_loader(self.trainer.train_dataloader)
        if not self._belongs_to_this_run:  # the data may be new
            self._learner.reset()
            del self.trainer.optimizers[0].param_groups[1:]
            self._belongs_to_this_run = True
        self._learner.follow_weights()
        ranks_of(self.trainer).require_same(
            self.trainer.num_training_batches, "the number of batches (see TensorDataModule's sharded=True)"
        )

    def training_step(self, batch: Any, batch_idx: int) -> None:
        x = samples_of(batch).to(self.device)
        if self._learner.passes is None:
            self._build(x)
        if not self._learner.has_moments:
            self._read(x, batch_idx)
        self._learner.step(self.optimizers(), ranks_of(self.trainer))
        self._idle_epochs = -1
        if self._learner.has_moments:
            self._rounds += 1
            if self._rounds % proximal.ROUNDS_PER_CHECK == 0:
                self._learner.check()
                self.log_dict(self._learner.measure(), prog_bar=True)
                self.trainer.should_stop = self.trainer.should_stop or self.converged

    def on_train_epoch_end(self) -> None:
        self._idle_epochs += 1
        if self._idle_epochs > 1:  # a resumed run may open with one empty epoch
            raise ValueError("the loader gave no batches: it must be iterable more than once, unlike a generator")
        if self._learner.passes is not None and (self._learner.has_moments or self._reading is None):
            self.log_dict(self._learner.measure(), sync_dist=True)

    def on_train_end(self) -> None:
        if self._learner.has_moments:
            self._learner.check()
        if not self.converged:
            warn(
                f"the Trainer stopped before the graph converged: {self._shortfall()}. Raise max_epochs or max_steps.",
                ConvergenceWarning,
            )

    def on_fit_end(self) -> None:
        if not self._belongs_to_this_run:
            warn("the Trainer took no step, so the module has not seen these data", ConvergenceWarning)

    def on_validation_epoch_start(self) -> None:
        if self._learner.passes is None and self.trainer.state.fn == "validate":
            raise RuntimeError("there is nothing to validate: fit the module, or load a checkpoint, first")
        if not self.trainer.sanity_checking:
            self._held_out.start(self.trainer.val_dataloaders)

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._held_out.update(samples_of(batch).to(self.device), dataloader_idx)

    def on_validation_epoch_end(self) -> None:
        self.log_dict(self._held_out.metrics(ranks_of(self.trainer)), sync_dist=True)

    def _forget_run(self) -> None:
        self._reading: Reading | None = None
        self._kept: list[Tensor] = []
        self._rounds = self._idle_epochs = 0
        self._belongs_to_this_run = False

    def _build(self, x: Tensor) -> None:
        settings, shape = self._learner.settings, tuple(x.shape[1:])
        ranks_of(self.trainer).require_same(shape, "the samples' shape")
        trials = getattr(getattr(self.trainer, "datamodule", None), "trials", None)
        if not isinstance(trials, Trials) or trials.data.shape[1:] != shape:
            trials = Trials(x)
        plan = settings.plan(shape, trials.names)
        plan.require_memory(x.device, 2**31, max(settings.dense_copies, _DENSE_COPIES))
        self._learner.build(Passes(plan), x.device)
        self._learner.positions = trials.positions
        for weight in self._learner.weights.values():
            self.trainer.optimizers[0].add_param_group({"params": [weight]})

    def _read(self, x: Tensor, batch_idx: int) -> None:
        """Feed the moments. A resumed epoch misses its first batches, so only an epoch from 0 is a pass."""
        passes, ranks = self._learner.passes, ranks_of(self.trainer)
        assert passes is not None
        if batch_idx == 0:
            self._reading, self._kept = Reading(self.trainer.train_dataloader, passes.plan.shape), []
            passes.start_pass()
        if self._reading is None:
            return
        x = self._reading.take(x)
        passes.update(x)
        if self._learner.settings.needs_samples:
            self._kept.append(x.clone())
        if not self.trainer.is_last_batch and batch_idx + 1 != self.trainer.num_training_batches:
            return
        try:
            passes.finish_pass(ranks)
        except NonFiniteError:
            self._reading.check_finite(passes.plan.names)
            raise
        if passes.complete:
            self._learner.choose_penalties(ranks.concatenate(torch.cat(self._kept)) if self._kept else None, ranks)
        self._reading, self._kept = None, []

    def _shortfall(self) -> str:
        passes, violations = self._learner.passes, self._learner.violations
        if passes is None:
            return "the module has not been trained"
        if not passes.complete:
            return f"it needs {passes.needed} whole passes over the data, and has had {passes.done}"
        if not violations:
            return "training stopped before its first check of convergence"
        return f"the KKT violation is {max(violations.values()):.1e}, above the tolerance of {self._learner.tol:.0e}"
