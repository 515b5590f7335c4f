"""Plots of an identified model's runs and residuals."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from torchqnn._errors import InputError
from torchqnn.plot._axes import axes_or_new, literal

if TYPE_CHECKING:
    from torch import Tensor

    from torchqnn.sysid import Evaluation


def simulation(evaluation: Evaluation, *, output: int | str = 0, ax: Axes | None = None) -> Axes:
    """Draw one measured output and the model's, against time.

    Args:
        evaluation: From `DynamicModel.evaluate`.
        output: The output's name or index.
        ax: Where to draw. By default, on a new figure.
    """
    index = _index(output, evaluation.output_names)
    ax = axes_or_new(ax)
    signals = evaluation.measured[:, index], evaluation.predicted[:, index]
    draw_run(ax, *signals, evaluation.output_names[index], evaluation.dt)
    kind = "Free run" if evaluation.horizon is None else f"{evaluation.horizon}-step prediction"
    if evaluation.diverged_at is None:
        ax.set_title(f"{kind}: RMSE {evaluation.rmse[index]:.3g}, fit {evaluation.fit_percent[index]:.1f}%")
    else:
        ax.set_title(f"{kind}: diverged at step {evaluation.diverged_at}")
    return ax


def residual_correlation(
    evaluation: Evaluation, *, output: int | str = 0, input: int | str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the correlation of a one-step residual with its own past, or with an input, and the 95% band.

    Args:
        evaluation: From `DynamicModel.evaluate`.
        output: The name or index of the residual's output.
        input: The name or index of an input, for the cross-correlation.
        ax: Where to draw. By default, on a new figure.
    """
    index = _index(output, evaluation.output_names)
    if input is None:
        values, first_lag, source = evaluation.autocorrelation[1:, index], 1, "itself"
    else:
        column = _index(input, evaluation.input_names)
        values, first_lag, source = (
            evaluation.cross_correlation[:, index, column],
            0,
            evaluation.input_names[column],
        )
    ax = axes_or_new(ax)
    ax.axhspan(-evaluation.band, evaluation.band, color="0.88", label="95% band")
    ax.stem(first_lag + np.arange(len(values)), values.numpy(), basefmt=" ", markerfmt=".")
    ax.set(xlabel="lag (samples)", ylabel="correlation")
    ax.set_title(literal(f"Residual of {evaluation.output_names[index]} with {source}"), fontsize="medium")
    return ax


def draw_run(ax: Axes, measured: Tensor, predicted: Tensor, name: str, dt: float | None) -> None:
    """Draw two signals (time,), either of which may hold NaN."""
    time = np.arange(len(predicted)) * (dt or 1)
    ax.plot(time, measured.numpy(), color="0.6", linewidth=2, label="measured")
    ax.plot(time, predicted.numpy(), linewidth=1, label="model")
    known = measured[measured.isfinite()]
    if predicted.isnan().any() and len(known) and (spread := float(known.max() - known.min())):
        # The last steps before a divergence would flatten everything else.
        low, high = ax.get_ylim()
        ax.set_ylim(max(low, float(known.min()) - spread), min(high, float(known.max()) + spread))
    ax.set(xlabel="sample" if dt is None else "time (s)", ylabel=literal(name))
    ax.legend(loc="upper right", ncols=2)


def _index(signal: int | str, names: tuple[str, ...]) -> int:
    if signal in names:
        return names.index(signal)
    if isinstance(signal, str) or not 0 <= signal < len(names):
        raise InputError(f"There is no signal {signal!r}. Give one of {list(names)}, or its index.")
    return signal
