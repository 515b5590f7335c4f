"""Plots of a certified region, and of the model's runs from its boundary."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from torchqnn._errors import InputError
from torchqnn.plot._axes import axes_or_new, literal
from torchqnn.plot._sysid import _index

if TYPE_CHECKING:
    from torchqnn.control import Certificate, Trajectory

_RUN_STYLE = {"color": "C1", "linewidth": 0.9, "alpha": 0.8}


def region(
    certificate: Certificate,
    *,
    states: Sequence[int | str] | None = None,
    runs: int = 12,
    steps: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the certified region's shadow on two states, with runs of the model that start on its edge.

    A system with one state is drawn against time. A global certificate shows the level set V <= 1.

    Args:
        certificate: From `synthesize` or `certify`.
        states: Two names or indices. By default the first output's state, and the one least tied to it.
        runs: How many runs to draw.
        steps: Their length. By default, until they have settled.
        ax: Where to draw. By default, on a new figure.
    """
    system, P = certificate.system, certificate.P.numpy()
    is_global = certificate.level == math.inf
    level, label = (
        (1.0, "V ≤ 1 (all states are certified)") if is_global else (certificate.level, "certified")
    )
    if system.num_states == 1:
        ax = axes_or_new(ax)
        centre, reach = float(certificate.setpoint), math.sqrt(level * P[0, 0])
        ax.axhspan(centre - reach, centre + reach, color="C0", alpha=0.15, label=label)
        run = _run(certificate, centre + reach * np.linspace(-1, 1, runs)[:, None], steps)
        _against_time(ax, certificate, run.x[..., 0].numpy(), system.state_names[0])
        ax.legend(fontsize="small")
        return ax

    pair = (
        _default_pair(certificate) if states is None else [_index(key, system.state_names) for key in states]
    )
    if len(pair) != 2 or pair[0] == pair[1]:
        raise InputError(f"states must name two different states, not {states!r}.")
    ax, setpoint = axes_or_new(ax), certificate.setpoint.numpy()

    def rim(count: int, level: float) -> np.ndarray:
        """States of the level set whose shadows lie on the edge of its shadow."""
        angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
        lift = np.linalg.solve(np.linalg.cholesky(P[np.ix_(pair, pair)]), P[pair])
        return setpoint + math.sqrt(level) * np.column_stack([np.cos(angles), np.sin(angles)]) @ lift

    ax.fill(*rim(200, level)[:, pair].T, facecolor=("C0", 0.15), edgecolor="C0", label=label)
    if certificate.model_error is not None:
        edge = rim(200, certificate.final_level)[:, pair].T
        ax.fill(*edge, facecolor=("C2", 0.25), edgecolor="C2", label="final set")
    if system.state_range is not None:
        lower, upper = (side[pair].numpy() for side in system.state_range)
        ax.add_patch(
            Rectangle(tuple(lower), *(upper - lower), fill=False, ls=":", ec="0.3", label="training data")
        )
    x = _run(certificate, rim(runs, level), steps).x.numpy()
    ax.plot(x[..., pair[0]], x[..., pair[1]], marker=".", markersize=3, **_RUN_STYLE)  # type: ignore[arg-type]
    ax.plot(*setpoint[pair], "k+", markersize=10, label="setpoint")
    ax.set(xlabel=literal(system.state_names[pair[0]]), ylabel=literal(system.state_names[pair[1]]))
    ax.set_title("Region of attraction" + (", projected" if system.num_states > 2 else ""))
    ax.legend(fontsize="small")
    return ax


def response(
    certificate: Certificate,
    *,
    output: int | str = 0,
    input: int | str | None = None,
    runs: int = 12,
    steps: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw an output, or an input with its bounds, against time, in runs from the region's boundary.

    Args:
        certificate: From `synthesize` or `certify`.
        output: The output's name or index.
        input: An input's name or index, to draw in place of the output.
        runs: How many runs to draw.
        steps: Their length. By default, until they have settled.
        ax: Where to draw. By default, on a new figure.
    """
    system = certificate.system
    names = system.output_names if input is None else system.input_names
    index = _index(output if input is None else input, names)
    ax, run = axes_or_new(ax), _run(certificate, certificate.sample(runs, boundary=True).numpy(), steps)
    _against_time(ax, certificate, (run.y if input is None else run.u)[..., index].numpy(), names[index])
    steady = system.output(certificate.setpoint) if input is None else certificate.controller.steady_input
    ax.axhline(float(steady[index]), color="k", linewidth=0.8)
    for side in certificate.input_bounds or () if input is not None else ():
        if math.isfinite(side[index]):
            ax.axhline(float(side[index]), color="C3", linestyle="--", linewidth=1)
    return ax


def _default_pair(certificate: Certificate) -> list[int]:
    first, P = int(certificate.system.output_matrix[0].abs().argmax()), certificate.P.numpy()
    tie = np.abs(P[first]) / np.sqrt(np.diag(P))
    tie[first] = np.inf
    return [first, int(tie.argmin())]


def _run(certificate: Certificate, starts: np.ndarray, steps: int | None) -> Trajectory:
    if steps is None:
        # The certificate says how long V takes, at the worst, to lose all but a ten-thousandth.
        longest = min(2000, math.ceil(math.log(1e-4) / math.log1p(-certificate.epsilon)))
        values = certificate.lyapunov(
            certificate.system.simulate(starts, certificate.controller, steps=longest).x
        )
        steps = max(5, int((values > 1e-4 * values.max()).any(1).sum()))
    return certificate.system.simulate(starts, certificate.controller, steps=steps)


def _against_time(ax: Axes, certificate: Certificate, values: np.ndarray, name: str) -> None:
    dt = certificate.system.dt
    ax.plot(np.arange(len(values)) * (dt or 1), values, **_RUN_STYLE)  # type: ignore[arg-type]
    ax.set(xlabel="step" if dt is None else "time", ylabel=literal(name))
