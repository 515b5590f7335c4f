"""What memory is free, and refusing work that would not fit before it allocates."""

from functools import cache
from pathlib import Path

import psutil
import torch

from torchqnn._errors import TooLargeError

_NEGLIGIBLE_BYTES = 50e6
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_memory(device: torch.device | None = None) -> float:
    """Return the bytes that a computation on `device` may still take."""
    if device is not None and device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0]
    available = psutil.virtual_memory().available
    # Inside a container psutil reports the host's memory.
    for path in map(Path, _CONTAINER_LIMITS):
        if path.is_file() and (limit := path.read_text().strip()).isdigit():
            available = min(available, int(limit) - psutil.Process().memory_info().rss)
    return available


@cache
def warm_allocator() -> None:
    """Free one large block, never touched, so that a solver's temporaries are reused and not paged in afresh.

    glibc returns freed memory to the system until it has seen a block this large. In a fresh process the page
    faults would take a quarter of a small fit's time.
    """
    torch.empty(30_000_000, dtype=torch.uint8, device="cpu")


def fits_in_memory(n_bytes: float, device: torch.device | None = None) -> bool:
    """Say whether `n_bytes` more can be allocated."""
    return n_bytes < _NEGLIGIBLE_BYTES or n_bytes <= available_memory(device)


def require_memory(n_bytes: float, what: str, advice: str, device: torch.device | None = None) -> None:
    """Raise `TooLargeError`, ending with `advice`, unless `n_bytes` more can be allocated."""
    if not fits_in_memory(n_bytes, device):
        raise TooLargeError(
            f"{what} needs about {n_bytes / 1e9:,.1f} GB of memory, "
            f"and {available_memory(device) / 1e9:,.1f} GB is available. {advice}"
        )
