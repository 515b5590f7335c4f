"""The `torchqnn` command."""

from torchqnn.cli._main import main

__all__ = ["main"]
