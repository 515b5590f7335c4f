"""What every plot shares."""

from __future__ import annotations

from matplotlib.axes import Axes


def axes_or_new(ax: Axes | None) -> Axes:
    """The given axes, or those of a new pyplot figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def literal(name: object) -> str:
    """A user's name for something, kept from being typeset as mathematics."""
    return str(name).replace("$", r"\$")
