"""Reading batches: their parts, their targets, and a pass that sees every row exactly once."""

import copy
from collections.abc import Iterable, Iterator, Sized
from itertools import islice
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler

from torchqnn._arrays import as_real_tensor, require_finite
from torchqnn._errors import InputError, InputTypeError
from torchqnn.nn import QuadraticLayer

_FALLBACK_BATCH_SIZE = 256


class Batch(NamedTuple):
    """Inputs (N, ...), and on the head's device and dtype its targets (N, out) and weights (N,)."""

    x: Any
    y: Tensor
    sample_weight: Tensor | None


def require_batch(batch: Any) -> Any:
    """Return `batch` if it has two or three parts."""
    if not isinstance(batch, tuple | list) or len(batch) not in (2, 3):
        raise InputTypeError(
            f"Each batch must be (x, y) or (x, y, sample_weight), but this one is a {type(batch).__name__}"
            f"{f' of length {len(batch)}' if isinstance(batch, Sized) else ''}. "
            "Pass a DataLoader, or [(x, y)] for data that is already in memory."
        )
    return batch


def inputs_of(batch: Any) -> Any:
    """Return the x of a batch whose other parts are optional."""
    return batch[0] if isinstance(batch, tuple | list) else batch


def read_batch(batch: Any, head: QuadraticLayer) -> Batch:
    """Check a batch, and turn class labels into one-hot targets."""
    x, y, *rest = require_batch(batch)
    targets = _as_targets(as_real_tensor(y, "y"), head.out_features).to(head.weight)
    if len(targets) != len(x):
        raise InputError(f"A batch has {len(x)} inputs but {len(targets)} targets. Give one for each.")
    if not rest or rest[0] is None:
        return Batch(x, targets, None)
    weight = as_real_tensor(rest[0], "sample_weight").to(head.weight)
    require_finite(weight, "sample_weight")
    if weight.shape != (len(x),) or (weight < 0).any():
        raise InputError(
            f"The third part of a batch is its sample_weight, which must be {len(x)} numbers, none negative."
        )
    return Batch(x, targets, weight)


def _as_targets(y: Tensor, outputs: int) -> Tensor:
    require_finite(y, "y")
    y = y[:, None] if y.ndim == 1 else y
    if y.ndim != 2 or y.shape[1] not in (1, outputs):
        raise InputError(
            f"y has shape {tuple(y.shape)}, but the head's out_features is {outputs}. "
            f"Pass targets (N, {outputs}) or class labels (N,)."
        )
    if y.shape[1] == outputs:
        return y
    labels = y[:, 0].long()
    if (wrong := (labels != y[:, 0]) | (labels < 0) | (labels >= outputs)).any():
        raise InputError(
            f"y has one column and the head {outputs} outputs, so y must hold the class labels 0 to "
            f"{outputs - 1}, but it holds {y[wrong][0].item():g}. Renumber them, or change out_features."
        )
    return nn.functional.one_hot(labels, outputs)


def require_repeatable(batches: Any) -> None:
    """Refuse a generator, whose second pass would be silently short."""
    if isinstance(batches, Iterator):
        raise InputTypeError(
            "The batches are read more than once, which a generator or iterator does not allow. "
            "Pass a DataLoader or a list."
        )


def distributed_sampler(batches: Any) -> DistributedSampler[Any] | None:
    """Return the sampler that deals a loader's rows to several ranks, if it has one."""
    if not isinstance(batches, DataLoader):
        return None
    sampler = getattr(batches.batch_sampler, "sampler", batches.sampler)
    return sampler if isinstance(sampler, DistributedSampler) and sampler.num_replicas > 1 else None


def own_positions(sampler: Any) -> range:
    """Return a rank's places in a distributed sampler's order, without the padding that follows them."""
    return range(sampler.rank, len(sampler.dataset), sampler.num_replicas)


def whole_pass(batches: Iterable[Any], distributed: bool) -> Iterable[Any]:
    """Return the batches of an exact fit: a loader neither drops its last batch nor repeats rows."""
    if not isinstance(batches, DataLoader):
        return batches
    sampler = distributed_sampler(batches)
    if sampler is not None and not distributed:
        raise InputError(
            f"The loader holds one of {sampler.num_replicas} shards, so each rank would fit another head. "
            "Use fit_head(..., distributed=True), or train with torchqnn.lightning."
        )
    # The copy keeps the workers' settings and any subclass, and leaves a pass that is under way alone.
    changes: dict[str, Any] = {"drop_last": False, "persistent_workers": False}
    batcher: Any = batches.batch_sampler
    if sampler is not None and batcher is None:
        changes["sampler"] = _shard(sampler)
    elif sampler is not None or type(batcher) is BatchSampler:
        rows = batcher.sampler if sampler is None else _shard(sampler)
        size = getattr(batcher, "batch_size", _FALLBACK_BATCH_SIZE)
        changes["batch_sampler"] = BatchSampler(rows, size, drop_last=False)
    loader = copy.copy(batches)
    vars(loader).update(changes)
    return loader


def _shard(sampler: Any) -> Iterable[int]:
    positions = own_positions(sampler)
    if type(sampler) is DistributedSampler:
        return positions
    if type(sampler).__name__ == "DistributedSamplerWrapper":
        # Lightning's wrapper deals out another sampler's indices, which each rank may shuffle differently.
        indices = sorted(sampler.dataset[place] for place in range(len(sampler.dataset)))
        return [indices[place] for place in positions]
    return list(islice(sampler, len(positions)))
