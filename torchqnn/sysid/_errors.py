"""Warnings about recordings and about runs."""

from torchqnn._errors import TorchQNNWarning


class DataWarning(TorchQNNWarning):
    """The recordings are too short or too poor to determine the model."""


class DivergenceWarning(TorchQNNWarning):
    """A run left every plausible range. Its outputs are NaN from there on.

    Attributes:
        step: The first row that diverged.
    """

    def __init__(self, message: str, step: int = 0) -> None:
        super().__init__(message)
        self.step = step
