"""What the module needs of a Trainer: refusals, and changes that last for one run."""

import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from typing import Any

from torchmgm._base.devices import exact_device
from torchmgm._base.warnings import warn
from torchmgm._training.damage import naming_damage

_ROUNDING_PRECISIONS = ("16-true", "bf16-true", "16-mixed")
_TUNERS = {
    "LearningRateFinder": "it has no learning rate to find, since its steps follow from the Gram matrices",
    "BatchSizeFinder": "every batch size gives the same graph, so choose any that fits in memory",
}
# The module logs at the end of each epoch, and a checkpoint is meant to hold the state after a step.
_NEEDLESS_ADVICE = ("The number of training batches", "Using ModelCheckpoint with manual optimization")


def is_a(thing: object, class_name: str) -> bool:
    """By name, because each Lightning package has a class of its own."""
    return any(cls.__name__ == class_name for cls in type(thing).mro())


def begin_run(trainer: Any) -> None:
    _refuse_unfit(trainer)
    _changes(trainer).enter_context(_on_exact_device(trainer.strategy))
    _changes(trainer).enter_context(_naming_damaged_checkpoints(trainer._checkpoint_connector))
    silence(trainer, *_NEEDLESS_ADVICE)


def end_run(trainer: Any) -> None:
    vars(trainer).pop("_torchmgm_changes", ExitStack()).close()


def silence(trainer: Any, *openings: str) -> None:
    """Hide Lightning's warnings that open with these words, until the run ends."""
    for opening in openings:
        _changes(trainer).enter_context(_ignoring(opening))


def _changes(trainer: Any) -> ExitStack:
    """Kept on the Trainer, since the module must stay picklable."""
    return vars(trainer).setdefault("_torchmgm_changes", ExitStack())


def _refuse_unfit(trainer: Any) -> None:
    if trainer.precision in _ROUNDING_PRECISIONS:
        raise ValueError(f"MatrixNSModule works in float64, and takes no precision={trainer.precision!r}")
    for name, reason in _TUNERS.items():
        if tuners := [each for each in trainer.callbacks if is_a(each, name)]:
            # The Tuner leaves its callback behind after an error, which would spoil the Trainer for fit().
            trainer.callbacks = [each for each in trainer.callbacks if each not in tuners]
            raise ValueError(f"MatrixNSModule needs no Tuner: {reason}")


@contextmanager
def _ignoring(opening: str) -> Iterator[None]:
    """Unlike ``catch_warnings``, it leaves alone the filters that others set meanwhile."""
    warnings.filterwarnings("ignore", re.escape(opening))
    own = warnings.filters[0]
    yield
    with suppress(ValueError):
        warnings.filters.remove(own)  # type: ignore[attr-defined]


@contextmanager
def _on_exact_device(strategy: Any) -> Iterator[None]:
    device, accelerator = strategy.root_device, strategy.accelerator
    if exact_device(device) == device:
        yield
        return
    warn(
        f"MatrixNSModule works on the CPU, because {device.type} has no float64. "
        "Trainer(accelerator='cpu') does the same without this note.",
        UserWarning,
    )
    package = sys.modules[type(accelerator).__module__.rpartition(".")[0]]  # of whichever Lightning this is
    strategy._root_device, strategy.accelerator = exact_device(device), package.CPUAccelerator()
    yield
    strategy._root_device, strategy.accelerator = device, accelerator


@contextmanager
def _naming_damaged_checkpoints(connector: Any) -> Iterator[None]:
    """No hook runs between the choice of ``ckpt_path`` and its loading."""
    restore = connector._restore_modules_and_callbacks

    def checked(checkpoint_path: Any = None, *args: Any, **kwargs: Any) -> None:
        with naming_damage(checkpoint_path) if checkpoint_path else nullcontext():
            restore(checkpoint_path, *args, **kwargs)

    connector._restore_modules_and_callbacks = checked
    yield
    vars(connector).pop("_restore_modules_and_callbacks", None)
