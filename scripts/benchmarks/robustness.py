"""Exact certified radii on MNIST, beside a general optimiser and the Lipschitz bound."""

from pathlib import Path

import numpy as np
from _datasets import mnist, one_hot
from _harness import measure, print_table, run_cases, timed

PICTURE = Path("output/certified-accuracy.png")
EXACT, BOUND = "exact radius", "Lipschitz bound (Theorem 2)"


def certify(quick):
    import torch

    from torchqnn import ConvexTrainer, QuadraticLayer, robustness

    x, labels = mnist("train", 100 if quick else 3225)
    layer = QuadraticLayer(100, 10, bias=False, dtype=torch.float64).requires_grad_(False)
    ConvexTrainer(beta=0.5, tol=1e-2 if quick else 1e-4).fit(layer, x, one_hot(labels))
    x, labels = (torch.tensor(array) for array in mnist("test", 200 if quick else None))
    with timed():
        radius, point, label, rival = robustness.nearest_adversary(layer, x)

    # Two outputs close their difference at no more than the sum of their constants.
    scores, bound = layer(x), robustness.lipschitz_bound(layer, input_bound=1.0)
    by_bound = (scores.amax(1, keepdim=True) - scores) / (bound[label, None] + bound)
    by_bound = by_bound.scatter(1, label[:, None], torch.inf).amin(1)
    before, beyond = (layer(x + factor * (point - x)).argmax(1) for factor in (1 - 1e-6, 1 + 1e-6))
    return {
        EXACT: radius.numpy(),
        BOUND: by_bound.numpy(),
        "correct": (label == labels).numpy(),
        "flips": int(((before == label) & (beyond == rival)).sum()),
        "polynomial": [part.numpy() for part in layer.polynomial()],
    }


def slsqp(polynomial, count):
    """Search for the nearest point of each rival class with SciPy, given exact gradients."""
    from scipy.optimize import minimize

    quadratic, linear, constant = polynomial

    def distance(x, own, rival):
        q, b, c = (
            quadratic[rival] - quadratic[own],
            linear[rival] - linear[own],
            constant[rival] - constant[own],
        )
        wins = {"type": "ineq", "fun": lambda z: z @ q @ z + b @ z + c, "jac": lambda z: 2 * q @ z + b}
        found = minimize(
            lambda z: ((z - x) @ (z - x), 2 * (z - x)),
            x,
            jac=True,
            method="SLSQP",
            constraints=wins,
            tol=1e-10,
        )
        return np.sqrt(found.fun) if wins["fun"](found.x) > -1e-8 else np.inf

    images, radii = mnist("test", count)[0], []
    with timed():
        for x in images:
            own = np.argmax(quadratic @ x @ x + linear @ x + constant)
            radii.append(min(distance(x, own, rival) for rival in range(10) if rival != own))
    return {"radius": np.array(radii)}


def draw(run):
    from matplotlib.figure import Figure

    from torchqnn import plot

    figure = Figure(figsize=(6, 3.6), layout="constrained")
    ax = figure.subplots()
    for name in (EXACT, BOUND):
        plot.certified_accuracy(run[name], run["correct"], label=name, ax=ax)
    ax.set(title="MNIST test images, 10 x 10 pixels in 0..1")
    PICTURE.parent.mkdir(exist_ok=True)
    figure.savefig(PICTURE, dpi=100)


def radii(quick):
    """All MNIST test images, for a network trained on the first 3,225. Target: under 30 s."""
    ours, count = measure(certify, quick), 2 if quick else 20
    peer, images = measure(slsqp, ours["polynomial"], count), len(ours[EXACT])
    rows = [("torchqnn", images, ours.seconds), ("SciPy SLSQP", count, peer.seconds)]
    print_table(
        [
            {"method": name, "images": n, "time (s)": s, "ratio an image": s / n / (ours.seconds / images)}
            for name, n, s in rows
        ]
    )
    print(f"The class changes within a millionth of the radius for {ours['flips']:,} of {images:,} images.")
    print(f"SLSQP's radii differ by at most {np.abs(peer['radius'] / ours[EXACT][:count] - 1).max():.1e}.\n")
    print_table(
        [
            {"certificate": name, "median radius": float(np.median(ours[name]))}
            | {
                f"at {r}": f"{np.mean(ours['correct'] & (ours[name] > r)):.1%}"
                for r in (0, 0.01, 0.1, 0.25, 0.5)
            }
            for name in (EXACT, BOUND)
        ]
    )
    if not quick:
        draw(ours)
        print(f"Drew {PICTURE}.")


if __name__ == "__main__":
    run_cases({"radii": radii}, __doc__)
