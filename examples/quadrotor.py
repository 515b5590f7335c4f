"""Identify a quadrotor from noisy flights, design a certified controller, and fly the true plant with it.

The plant is the paper's differential equation, integrated accurately, not its Euler step.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from torchqnn import control, plot, sysid

DT, GRAVITY, DRAG = 0.102, 9.8, 0.0229
NOISE = 0.02  # of the sensors, in m and m/s
TILT = 0.5  # the bound on u = tan(pitch)
START, TARGET = np.array([0.0, 0.0]), 10.0


def plant(state, tilt):
    """One sample of X' = V, V' = g u - d V², by Runge and Kutta's rule."""

    def slope(point):
        return np.array([point[1], GRAVITY * tilt - DRAG * point[1] ** 2])

    k1 = slope(state)
    k2 = slope(state + DT / 2 * k1)
    k3 = slope(state + DT / 2 * k2)
    return state + DT / 6 * (k1 + 2 * k2 + 2 * k3 + slope(state + DT * k3))


def fly(pilot, state, steps, generator):
    """The inputs, the measurements and the true states of one flight. The pilot sees only measurements."""
    rows = []
    for step in range(steps):
        measured = state + NOISE * generator.normal(size=2)
        tilt = pilot(step, measured)
        rows.append([tilt, *measured, *state])
        state = plant(state, tilt)
    return np.hsplit(np.array(rows), [1, 3])


def survey_flight(generator, steps=300):
    """Chase random waypoints, with a shaky hand."""
    waypoints = generator.uniform(-15, 35, steps // 60 + 1)

    def pilot(step, measured):
        wanted = 0.1 * (np.clip(0.5 * (waypoints[step // 60] - measured[0]), -8, 8) - measured[1])
        return float(np.clip(wanted + 0.2 * generator.normal(), -TILT, TILT))

    return fly(pilot, START, steps, generator)[:2]


def draw(certificate, tilts, states, path):
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    axes = figure.subplot_mosaic([["region", "X"], ["region", "u"]])
    plot.region(certificate, runs=8, ax=axes["region"])
    axes["region"].plot(*states.T, "k", linewidth=2, label="true plant")
    axes["region"].legend(fontsize="small")
    time = DT * np.arange(len(states))
    axes["X"].plot(time, states[:, 0], "k")
    axes["X"].axhline(TARGET, color="0.6", linewidth=0.8)
    axes["X"].set(ylabel="X (m)", title="The true plant")
    axes["u"].plot(time, tilts, "k")
    axes["u"].hlines([-TILT, TILT], 0, time[-1], color="C3", linestyle="--", linewidth=1)
    axes["u"].set(xlabel="time (s)", ylabel="tan(pitch)")
    figure.savefig(path, dpi=80)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="learn from fewer flights")
    parser.add_argument("--out", type=Path, metavar="DIR", help="where to write the certificate and a plot")
    args, generator = parser.parse_args(), np.random.default_rng(0)

    u, y = map(list, zip(*(survey_flight(generator) for _ in range(4 if args.quick else 10)), strict=True))
    # A position drifts in a long free run, so beta is judged on runs of two seconds.
    model = sysid.identify(u, y, 1, 1, dt=DT, horizon=20, input_names=["tilt"], output_names=["X", "V"])
    system = model.state_space()
    print(system, end="\n\n")

    # One input can hold one output, so the speed is left free: the model says where it rests.
    design = control.synthesize(
        system, [TARGET, None], control.Box(*system.state_range), (-TILT, TILT), epsilon=0.06, cover=[START]
    )
    print(design, design.certificate.verify(exact=True), sep="\n")

    tilts, _, states = fly(lambda step, measured: design.controller(measured).item(), START, 200, generator)
    miss = np.abs(states[-30:, 0] - TARGET).max()
    print(f"\nOver its last 3 s the true plant is within {100 * miss:.1f} cm of X = {TARGET:g} m.")
    print(f"Its largest |u| is {np.abs(tilts).max():.3f}, against the bound {TILT}.")
    if args.out:
        args.out.mkdir(parents=True, exist_ok=True)
        design.certificate.save(args.out / "quadrotor.certificate.json")
        draw(design.certificate, tilts, states, args.out / "quadrotor.png")
    return int(miss > 0.2 or np.abs(tilts).max() > TILT)


if __name__ == "__main__":
    sys.exit(main())
