"""Identify a mass on a hardening spring from one noisy recording, and judge the model on another.

The spring is cubic, which a quadratic form in plain lags cannot express. The search finds that the squares of
the past outputs help.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.signal import lfilter

import torchqnn
from torchqnn import plot, sysid

DT = 0.1


def record(samples: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a random force, and the position that it causes, as a sensor sees it."""
    generator = np.random.default_rng(seed)
    force = lfilter([12.0], [1, -0.5], generator.uniform(-1, 1, samples))
    positions, position, velocity = [], 0.0, 0.0
    for push in force:
        positions.append(position)
        for _ in range(10):
            velocity += DT / 10 * (push - 2.5 * velocity - 30 * position - 25 * position**3)
            position += DT / 10 * velocity
    return force, np.array(positions) + 0.002 * generator.standard_normal(samples)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a shorter record and a smaller search")
    parser.add_argument("--out", type=Path, help="a folder for the model and a picture")
    arguments = parser.parse_args()

    model = sysid.identify(
        *record(600 if arguments.quick else 3000, seed=0),
        dt=DT,
        input_names=["force"],
        output_names=["position"],
        max_lag=2 if arguments.quick else 6,
        refine=True,
        progress=not arguments.quick,
    )
    print(model)
    force, position = record(300, seed=1)
    evaluation = model.evaluate(force, position)
    print(evaluation)
    system = model.state_space()
    print(f"State-space form: degree {system.degree}, with the state {', '.join(system.state_names)}")

    if arguments.out:
        arguments.out.mkdir(parents=True, exist_ok=True)
        torchqnn.save(model, arguments.out / "spring.safetensors")
        figure = Figure(figsize=(8, 4.5), layout="constrained")
        axes = figure.subplot_mosaic([["run", "run"], ["auto", "cross"]], height_ratios=[3, 2])
        plot.simulation(evaluation, ax=axes["run"])
        plot.residual_correlation(evaluation, ax=axes["auto"])
        plot.residual_correlation(evaluation, input="force", ax=axes["cross"])
        figure.savefig(arguments.out / "identification.png", dpi=90)


if __name__ == "__main__":
    main()
