"""The benchmarks' data, as NumPy arrays. Public data sets are read from the folder named by TORCHQNN_DATA."""

import os
from pathlib import Path

import numpy as np

# File, separator and number of target columns. All are from the UCI Machine Learning Repository.
TABLES = {
    "concrete": ("concrete.csv", ",", 1),
    "energy": ("ENB2012_data.csv", ",", 2),
    "power-plant": ("Folds5x2_pp.csv", ",", 1),
    "airfoil": ("airfoil_self_noise.dat", "\t", 1),
    "red-wine": ("winequality-red.csv", ";", 1),
}


class MissingDataError(Exception):
    """A public data set is not where TORCHQNN_DATA says."""


def data_file(name: str) -> Path:
    """Return the path of a public data file, such as `sysid/robot_arm.dat`."""
    folder = os.environ.get("TORCHQNN_DATA")
    if not folder or not (Path(folder) / name).exists():
        raise MissingDataError(f"set TORCHQNN_DATA to a folder that holds {name} (see CONTRIBUTING.md)")
    return Path(folder) / name


def mnist_images(split: str, count: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return the first images (N, 28, 28), as bytes, and their labels (N,), of "train" or "test"."""
    prefix = "MNIST/raw/" + {"train": "train", "test": "t10k"}[split]
    images = np.fromfile(data_file(f"{prefix}-images-idx3-ubyte"), dtype=np.uint8, offset=16)
    labels = np.fromfile(data_file(f"{prefix}-labels-idx1-ubyte"), dtype=np.uint8, offset=8)
    return images.reshape(-1, 28, 28)[:count], labels[:count].astype(np.int64)


def crop(images: np.ndarray) -> np.ndarray:
    """Keep rows and columns 5 to 24, counted from one, as the paper does: (N, 20, 20)."""
    return images[:, 4:24, 4:24]


def block_means(images: np.ndarray) -> np.ndarray:
    """Average 2 x 2 blocks of square images, and flatten: (N, side, side) to (N, side² / 4)."""
    half = images.shape[1] // 2
    return images.reshape(-1, half, 2, half, 2).mean(axis=(2, 4)).reshape(len(images), -1)


def mnist(split: str, count: int | None = None, *, full: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Return pixels in 0..1 and labels: the paper's 100 pixels, or all 784 if `full`."""
    images, labels = mnist_images(split, count)
    pixels = images.reshape(len(images), -1) if full else block_means(crop(images))
    return pixels / 255.0, labels


def one_hot(labels: np.ndarray) -> np.ndarray:
    """Return the paper's classification targets (N, 10) for digits (N,)."""
    return np.eye(10)[labels]


def table(name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the inputs (N, n) and targets (N, outputs) of one of `TABLES`, unscaled."""
    file, separator, targets = TABLES[name]
    values = np.loadtxt(data_file(f"tables/{file}"), delimiter=separator, skiprows=1, encoding="utf-8-sig")
    return values[:, :-targets], values[:, -targets:]


def planted(
    rows: int,
    inputs: int,
    outputs: int = 1,
    *,
    neurons: int = 4,
    noise: float = 0.1,
    seed: int = 0,
    draw: int = 0,
) -> tuple[np.ndarray, np.ndarray]:
    """Return Gaussian inputs, and the noisy outputs of a network with a few neurons for each output.

    The network depends on `seed` alone. Another `draw` gives fresh samples of the same network.
    """
    generator = np.random.default_rng(seed)
    weight = generator.standard_normal((outputs, neurons, inputs))
    weight /= np.linalg.norm(weight, axis=-1, keepdims=True)
    alpha = generator.choice([-1.0, 1.0], (outputs, neurons)) * generator.uniform(1, 2, (outputs, neurons))
    generator = np.random.default_rng([seed, draw + 1])
    x = generator.standard_normal((rows, inputs))
    hidden = x @ weight.transpose(0, 2, 1)
    y = np.einsum("onj,oj->no", 0.0937 * hidden**2 + 0.5 * hidden + 0.4688, alpha)
    return x, y + noise * generator.standard_normal(y.shape)
