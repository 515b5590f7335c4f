"""What an exact fit needs from Lightning's training loop."""

import math
from collections.abc import Iterator
from itertools import islice
from typing import Any

from lightning.pytorch import LightningModule, Trainer

from torchqnn._errors import InputTypeError
from torchqnn.hybrid._batches import require_repeatable, whole_pass
from torchqnn.hybrid._features import with_progress

_WARM_UP = 0.3
_FIRST_RATE = 0.04


def active_loaders(trainer: Trainer) -> list[Any]:
    """Return the loaders of the running loop. The trainer's properties may give an earlier run's."""
    loop: Any = trainer._active_loop
    return loop._combined_loader.flattened


def training_batches(module: LightningModule, progress: bool) -> Iterator[Any]:
    """Yield this rank's training rows once each, as `training_step` would get them."""
    trainer = module.trainer
    loader = trainer.train_dataloader
    if trainer.fit_loop._combined_loader.flattened[0] is not loader:  # type: ignore[union-attr]
        raise InputTypeError("An exact fit reads one training loader. Pass a single DataLoader, not several.")
    require_repeatable(loader)
    batches: Any = whole_pass(loader, distributed=True)  # type: ignore[arg-type]
    limit = trainer.limit_train_batches
    if isinstance(limit, int) or limit < 1:
        batches = islice(batches, limit if isinstance(limit, int) else max(int(limit * len(batches)), 1))
    for batch in with_progress(batches, progress and trainer.is_global_zero, "features"):
        batch = module._on_before_batch_transfer(trainer.precision_plugin.convert_input(batch))
        yield trainer.strategy.batch_to_device(batch)


def shorten_epoch_to_one_step(trainer: Trainer) -> None:
    """Spare Lightning a pass over data that an exact fit has read already.

    One step must remain, because Lightning saves no checkpoint until its optimiser has stepped. The trainer
    reads these settings only while it sets up the loader, so they are put back at once.
    """
    names = ("limit_train_batches", "val_check_interval", "log_every_n_steps")
    settings = {name: getattr(trainer, name) for name in names}
    if trainer.limit_train_batches == 0:
        return
    try:
        for name in names:
            setattr(trainer, name, 1)
        trainer.fit_loop.setup_data()
    finally:
        for name, value in settings.items():
            setattr(trainer, name, value)


def one_cycle(step: int, steps: float) -> float:
    """Return the share of the peak learning rate: a linear rise, then half a cosine. Constant without end."""
    if not 1 < steps < math.inf:
        return 1.0
    done = min(step / steps, 1.0)
    if done < _WARM_UP:
        return _FIRST_RATE + (1 - _FIRST_RATE) * done / _WARM_UP
    return (1 + math.cos(math.pi * (done - _WARM_UP) / (1 - _WARM_UP))) / 2
