"""The exact distance from an input to another class."""

import math
from itertools import combinations
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchqnn._errors import InputError
from torchqnn.robustness._network import quadratics_of

_LOG_BRACKET = 128.0  # a root further than e^-128 below its upper bound is the hard case to working precision
_BISECTIONS = 60  # enough to shrink that bracket to rounding level
_ENTRIES_AT_ONCE = 2**16  # so that the bisection stays in the processor's cache


class Adversary(NamedTuple):
    """The nearest point of another class to each input.

    Attributes:
        radius: (N,), the l2 distance to it. Infinite if no other class wins anywhere.
        point: (N, n), the point, on the boundary between the two classes. NaN if there is none.
        label: (N,), the class that the network gives the input: the index of its largest output.
        rival: (N,), the class that wins just beyond the point, or -1 if there is none.
    """

    radius: Tensor
    point: Tensor
    label: Tensor
    rival: Tensor


def certified_radius(layer: nn.Module, x: Any) -> Tensor:
    """Find the exact l2 distance from each input to the nearest point of another class.

    No smaller change can alter the network's argmax, and a slightly larger one can. `nearest_adversary` also
    returns that change.

    Args:
        layer: A `QuadraticLayer`, a `NeuronLayer`, or an estimator's `to_module()`, with one output a class.
        x: The inputs (N, n), or one input (n,), which counts as N = 1.

    Returns:
        The distances (N,), in float64.
    """
    return nearest_adversary(layer, x).radius


def nearest_adversary(layer: nn.Module, x: Any) -> Adversary:
    """Find the nearest point of another class to each input, and its distance.

    For each rival class this is a problem with one quadratic constraint, whose optimum follows from one
    eigendecomposition for the pair of classes and one scalar equation for each input. The search is over all
    of space, so the point may lie outside the range of the data.

    Args:
        layer: A `QuadraticLayer`, a `NeuronLayer`, or an estimator's `to_module()`, with one output a class.
        x: The inputs (N, n), or one input (n,), which counts as N = 1.
    """
    network = quadratics_of(layer)
    if len(network.constant) < 2:
        raise InputError(
            "The network has one output, but classes need one output each. For regression, use output_range."
        )
    inputs = network.points(x, "x")
    scores = network.values(inputs)
    if not scores.isfinite().all():
        raise InputError("The network's outputs overflow at x. Scale the inputs as they were in training.")
    label = scores.argmax(1)
    radius, point = torch.full_like(scores[:, 0], math.inf), torch.full_like(inputs, math.nan)
    rival = torch.full_like(label, -1)

    for first, second in combinations(range(scores.shape[1]), 2):
        members = ((label == first) | (label == second)).nonzero()[:, 0]
        if len(members) == 0:
            continue
        quadratic = network.quadratic[first] - network.quadratic[second]
        linear = network.linear[first] - network.linear[second]
        curvature, basis = torch.linalg.eigh(quadratic)
        for rows in members.split(max(_ENTRIES_AT_ONCE // len(basis), 1)):
            sign = torch.where(label[rows] == first, 1, -1)[:, None]
            lead = sign * (scores[rows, first] - scores[rows, second])[:, None]
            slope = sign * (inputs[rows] @ quadratic + linear / 2) @ basis
            step = _shortest_step_to_zero(lead, slope, sign * curvature)
            distance = step.norm(dim=1)
            nearer = distance < radius[rows]
            rows = rows[nearer]
            radius[rows], point[rows] = distance[nearer], inputs[rows] + step[nearer] @ basis.T
            rival[rows] = first + second - label[rows]
    return Adversary(radius, point, label, rival)


def _shortest_step_to_zero(lead: Tensor, slope: Tensor, curvature: Tensor) -> Tensor:
    """Minimise |w| subject to lead + 2 slope.w + sum(curvature w²) <= 0, for each row.

    The minimiser is w = -slope / (nu + curvature), for the nu >= floor = max(0, -min(curvature)) at which the
    lead is used up. What is left of it rises with nu. We bisect on log(nu - floor), because that excess
    can be of any size. The end of the bracket that is kept falls short of the boundary, so the radius errs on
    the safe side.

    Args:
        lead: (N, 1), not negative.
        slope: (N, n).
        curvature: (N, n).

    Returns:
        w (N, n), infinite where the constraint cannot be met.
    """
    least, least_index = curvature.min(1, keepdim=True)
    floor = (-least).clamp_min(0)
    depth = curvature + floor

    def step_and_lead_left(excess: Tensor) -> tuple[Tensor, Tensor]:
        step = slope / (depth + excess)
        used = (step * slope).sum(1, keepdim=True) + (floor + excess) * step.square().sum(1, keepdim=True)
        return -step, lead - used

    # At most |slope|² (2 / excess + floor / excess²) of the lead is used, which bounds the root from above.
    ratio = slope.square().sum(1, keepdim=True) / lead
    excess = 2 * ratio + (ratio * floor).sqrt() + floor
    excess = torch.where((excess > 0) & excess.isfinite(), excess, 1.0)
    no_root = step_and_lead_left(excess * math.exp(-_LOG_BRACKET))[1] > 0
    for halvings in range(1, _BISECTIONS + 1):
        trial = excess * math.exp(-_LOG_BRACKET / 2**halvings)
        excess = torch.where(step_and_lead_left(trial)[1] >= 0, trial, excess)
    step, left = step_and_lead_left(excess)

    # The hard case: the slope has no part along the most negative curvature, which uses up the rest.
    # With no negative curvature the rest can never be used up, and dividing by zero says so.
    step = step.scatter_add(1, least_index, torch.where(no_root, (left / floor.abs()).sqrt(), 0))
    return torch.where(lead > 0, step, 0)
