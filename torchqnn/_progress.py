"""One look for every progress bar."""

from typing import Any

from tqdm import tqdm


def progress_bar(enabled: bool, description: str, total: int | None = None) -> "tqdm[Any]":
    """Return a bar on standard error, which does nothing unless `enabled`."""
    return tqdm(desc=description, total=total, disable=not enabled, dynamic_ncols=enabled)
