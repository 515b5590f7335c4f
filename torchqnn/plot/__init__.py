"""Plots. Each is a function that draws on the `ax` it is given, or on a new figure, and returns the axes."""

__all__: list[str] = []
