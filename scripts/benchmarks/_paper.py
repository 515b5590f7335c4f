"""The examples of Rodrigues and Givigi (2022), beside what the paper prints. Figures go to output/paper."""

import functools
import runpy
import sys
from pathlib import Path

import numpy as np
import torch
from _datasets import block_means, crop, data_file, mnist_images, one_hot
from _harness import print_table, run_cases
from matplotlib.figure import Figure

from torchqnn import ConvexTrainer, QuadraticLayer, robustness
from torchqnn.functional import quadratic

# Training images: the printed hours and accuracy in per cent.
PRINTED_MNIST = {
    100: (0.21, 70.89),
    250: (0.32, 82.22),
    500: (0.44, 86.54),
    1000: (1.50, 89.75),
    1400: (2.50, 90.56),
    1600: (3.40, 91.00),
    1920: (4.30, 91.53),
    3000: (8.50, 92.80),
    3225: (19.3, 93.31),
}
PRINTED_ROBOT_ARM = [[-0.0989, 0.5030, -0.1682], [0.5030, 0.1599, 1.8265], [-0.1682, 1.8265, 0.0610]]
PAPER_SETTING = {"beta": 590.0, "loss": "linf"}
# The last 10,000 training images choose beta. No fit sees them.
HELD_OUT = slice(50_000, None)


def new_layer(inputs, outputs, bias=False):
    return QuadraticLayer(inputs, outputs, bias=bias, dtype=torch.float64).requires_grad_(False)


def save(figure, name):
    path = Path("output/paper") / f"{name}.png"
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90, bbox_inches="tight")
    print(f"Figure: {path}")


def regression(quick):
    """Scalar regression of x + 2 + noise, without a bias as in the paper, and with one."""
    # The paper gives no range for x. Its printed x² coefficient is the one that [-10, 10] produces.
    x = np.linspace(-10, 10, 101)
    y = x + 2 + np.random.default_rng(0).standard_normal(101)
    figure = Figure(figsize=(6, 3.6))
    ax = figure.subplots()
    ax.plot(x, y, ".", color="0.6", label="x + 2 + noise")
    rows = [{"": "printed", "x²": 0.0324, "x": 1.0482, "1": 0.1619, "neurons": 2}]
    for bias in (False, True):
        layer = new_layer(1, 1, bias)
        result = ConvexTrainer(beta=0.001, loss="l2").fit(layer, x, y)
        outputs = layer(x[:, None])[:, 0].numpy()
        rows.append(
            {"": f"bias={bias}"}
            | dict(zip(("x²", "x", "1"), (part.item() for part in layer.polynomial()), strict=True))
            | {"neurons": layer.to_neurons().num_neurons, "RMSE": rmse(outputs, y), "gap": result.gap}
        )
        ax.plot(x, outputs, label=f"bias={bias}")
    line = np.polyfit(x, y, 1)
    rows.append({"": "least-squares line", "x": line[0], "1": line[1], "RMSE": rmse(np.polyval(line, x), y)})
    print_table(rows)
    neurons = QuadraticLayer.from_z_bar([[0.0324, 0.5241], [0.5241, 0.1619]], tol=1e-3).to_neurons()
    print(f"Its printed matrix: weights {rounded(neurons.weight.T[0])}, alpha {rounded(neurons.alpha[0])}.")
    print("The paper gives [1, -1] and [1.221, -0.8755].")
    ax.set(xlabel="x", ylabel="y")
    ax.legend()
    save(figure, "regression")


def rmse(outputs, targets):
    return float(np.sqrt(np.mean((outputs - targets) ** 2)))


def rounded(tensor):
    return tensor.detach().numpy().round(4).tolist()


def robot_arm(quick):
    """One-step identification of the flexible robot arm from its first 122 samples."""
    record, layer = np.loadtxt(data_file("sysid/robot_arm.dat")), new_layer(2, 1)
    result = ConvexTrainer(beta=0.01, loss="linf").fit(layer, record[:121], record[1:122, 1])
    distance = (layer.z[0] - torch.tensor(PRINTED_ROBOT_ARM)).abs().max()
    print(f"Z+ - Z- is {rounded(layer.z[0])}, within {distance:.1e} of the printed matrix.")
    predicted = layer(record[:-1])[:, 0].numpy()
    print(f"Objective {result.objective:.8f}, gap {result.gap:.1e}.")
    print(f"One-step RMSE on the other samples {rmse(predicted[121:], record[122:, 1]):.3f}, ", end="")
    print(f"against {record[122:, 1].std():.3f} for their mean.")
    figure = Figure(figsize=(8, 2.8))
    ax = figure.subplots()
    ax.axvspan(0, 122, color="0.9", label="training")
    ax.plot(record[:, 1], ".", markersize=2.5, label="measured")
    ax.plot(np.arange(1, len(record)), predicted, "k", linewidth=0.5, label="predicted one step ahead")
    ax.set(xlabel="sample", ylabel="acceleration", xlim=(0, len(record)))
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    save(figure, "robot-arm")


def bicubic(images):
    """Shrink with anti-aliasing, as MATLAB's imresize does by default."""
    batch = torch.tensor(images[:, None], dtype=torch.float64)
    small = torch.nn.functional.interpolate(batch, size=10, mode="bicubic", antialias=True)
    return small.round().clamp(0, 255).flatten(1).numpy()


@functools.cache
def pixels(split, shrink=block_means):
    """Return 100 pixels in 0..255 for each image, and the labels."""
    images, labels = mnist_images(split)
    return shrink(crop(images)), labels


def accuracy(z_bar, x, labels):
    return 100 * float((quadratic(x, z_bar).argmax(1).numpy() == labels).mean())


def fit_mnist(chosen, shrink=block_means, tol=1e-4, **options):
    """Return the result of a fit to the chosen training images, and its test accuracy."""
    x, labels = pixels("train", shrink)
    result = ConvexTrainer(tol=tol, **options).fit(new_layer(100, 10), x[chosen], one_hot(labels[chosen]))
    return result, accuracy(result.z_bar, *pixels("test", shrink))


def tabulate(make_row, quick, most=None):
    """Make and print a row for each size of the paper's table. They are slow, so each shows as it comes."""
    rows = []
    for count in list(PRINTED_MNIST)[: 1 if quick else most]:
        rows.append({"N": count} | make_row(count))
        print(rows[-1], file=sys.stderr, flush=True)
    print_table(rows)
    return rows


def mnist(quick):
    """The MNIST table in the paper's setting (linf, beta = 590), and its last row's Lipschitz constant."""
    results = []

    def make_row(count):
        result, score = fit_mnist(slice(count), **PAPER_SETTING)
        results.append(result)
        hours, printed = PRINTED_MNIST[count]
        ours = {"ours (%)": f"{score:.2f}", "ours (s)": result.time, "gap": result.gap}
        return {"printed (%)": f"{printed:.2f}", "printed (hours)": hours} | ours

    rows = tabulate(make_row, quick)
    lipschitz(QuadraticLayer.from_z_bar(results[-1].z_bar).requires_grad_(False))

    counts = [row["N"] for row in rows]
    figure = Figure(figsize=(8, 3))
    left, right = figure.subplots(1, 2, gridspec_kw={"wspace": 0.3})
    for name, unit, seconds in (("printed", "hours", 3600), ("ours", "s", 1)):
        left.semilogx(counts, [float(row[f"{name} (%)"]) for row in rows], "o-", label=name)
        right.loglog(counts, [seconds * row[f"{name} ({unit})"] for row in rows], "o-")
    left.set(xlabel="training images", ylabel="test accuracy (%)")
    right.set(xlabel="training images", ylabel="training time (s)")
    left.legend()
    save(figure, "mnist")


def lipschitz(layer):
    largest = torch.linalg.eigvalsh(layer.z_bar)[:, -1].abs().max().item()
    form, linear, _ = layer.polynomial()
    slopes = (2 * torch.tensor(pixels("test")[0]) @ form + linear[:, None]).norm(dim=-1)
    figures = {
        "printed": 3.7e-5,
        "the paper's formula without its factor |x1| + |x2|": 101**0.5 * largest,
        "the paper's formula for pixels up to 1": 101**0.5 * largest * 2,
        "the paper's formula for pixels up to 255": 101**0.5 * largest * 2 * 255,
        "corrected, for pixels up to 255": robustness.lipschitz_bound(layer, input_bound=255.0).max().item(),
        "steepest slope at any test image": slopes.max().item(),
    }
    print_table(
        [{"Lipschitz constant, worst output": name, "value": value} for name, value in figures.items()]
    )


def tuned(loss, betas, quick):
    x, labels = pixels("train")
    trainer, betas = ConvexTrainer(loss=loss, tol=1e-2), betas[:2] if quick else betas

    def make_row(count):
        path = trainer.path(new_layer(100, 10), x[:count], one_hot(labels[:count]), betas)
        best = max(path, key=lambda result: accuracy(result.z_bar, x[HELD_OUT], labels[HELD_OUT]))
        score = accuracy(best.z_bar, *pixels("test"))
        return {"beta": best.beta, "accuracy (%)": f"{score:.2f}", "gap": best.gap}

    tabulate(make_row, quick)


def mnist_tuned(quick):
    """The MNIST table with the linf loss, and beta chosen on held-out training images."""
    tuned("linf", [1_500.0, 590.0, 250.0], quick)


def mnist_squared(quick):
    """The MNIST table with the squared loss, and beta chosen on held-out training images."""
    tuned("squared", [1e5, 5e4, 2.5e4, 1e4, 5e3], quick)


def balanced(count, order):
    """Return the first count / 10 images of each digit, in the given order of the training images."""
    labels = pixels("train")[1][order]
    return np.concatenate([order[labels == digit][: count // 10] for digit in range(10)])


def mnist_variants(quick):
    """What the paper leaves unsaid: which images, and how they were shrunk. Accuracy in per cent."""
    original, generator = np.arange(HELD_OUT.start), np.random.default_rng(0)
    score = functools.partial(fit_mnist, tol=1e-2, **PAPER_SETTING)

    def make_row(count):
        row = {"printed": f"{PRINTED_MNIST[count][1]:.2f}"}
        for images, chosen in (("first", original[:count]), ("balanced", balanced(count, original))):
            for name, shrink in (("means", block_means), ("anti-aliased", bicubic)):
                row[f"{images}, {name}"] = f"{score(chosen, shrink)[1]:.2f}"
        orders = [generator.permutation(original) for _ in range(2 if quick else 4)]
        draws = [score(balanced(count, order), bicubic)[1] for order in orders]
        return row | {"random balanced, anti-aliased": f"{min(draws):.2f} to {max(draws):.2f}"}

    tabulate(make_row, quick, most=4)


def control(quick):
    """The steady inputs, the dead-beat controller and the quadrotor."""
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples/paper_control.py"))
    print_table([row._asdict() for row in example["compare"]()])


CASES = [regression, robot_arm, control, mnist, mnist_tuned, mnist_squared, mnist_variants]

if __name__ == "__main__":
    run_cases({case.__name__.replace("_", "-"): case for case in CASES}, __doc__)
