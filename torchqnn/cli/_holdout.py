"""Scoring a model, and a linear one beside it, on rows that neither has seen."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone, is_classifier
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.metrics import accuracy_score, r2_score, root_mean_squared_error
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from torchqnn.data._encoding import categories_of, encode


@dataclass(frozen=True)
class Holdout:
    """The held-out targets `y` (N, out), what the network `predicted` for them, and both models' `scores`."""

    y: np.ndarray
    predicted: np.ndarray
    scores: list[dict[str, Any]]


def hold_out(estimator: Any, x: pd.DataFrame, y: pd.DataFrame, *, share: float, seed: int) -> Holdout | None:
    """Repeat the whole fit, the choice of beta included, without a share of the rows, and score on those.

    Returns None if that leaves fewer than two rows to score on, or no two different rows to learn from.
    """
    classifies = is_classifier(estimator)
    test = _test_rows(y.iloc[:, 0].to_numpy() if classifies else np.zeros(len(y)), share, seed)
    if min(test.sum(), x[~test].nunique().max()) < 2:
        return None
    targets = y.to_numpy()
    known = targets[~test, 0] if classifies else targets[~test]
    truth = targets[test]
    predicted = clone(estimator).fit(x[~test], known).predict(x[test]).reshape(truth.shape)

    numbers = encode(x, [categories_of(column) for _, column in x.items()])
    linear = LogisticRegression(max_iter=2000) if classifies else RidgeCV(np.logspace(-6, 4, 21))
    baseline = make_pipeline(StandardScaler(), linear).fit(numbers[~test], known).predict(numbers[test])
    metrics = (
        {"accuracy": accuracy_score} if classifies else {"rmse": root_mean_squared_error, "r2": r2_score}
    )
    scores = [
        {
            "target": name,
            "quadratic": {metric: float(score(true, ours)) for metric, score in metrics.items()},
            "linear": {metric: float(score(true, theirs)) for metric, score in metrics.items()},
        }
        for name, true, ours, theirs in zip(
            y, truth.T, predicted.T, baseline.reshape(truth.shape).T, strict=True
        )
    ]
    return Holdout(truth, predicted, scores)


def _test_rows(classes: np.ndarray, share: float, seed: int) -> np.ndarray:
    """Pick the same share of every class at random, and leave each class at least one row to learn from."""
    test = np.zeros(len(classes), dtype=bool)
    order = np.random.default_rng(seed).permutation(len(classes))
    for label in np.unique(classes):
        rows = order[classes[order] == label]
        test[rows[: min(round(share * len(rows)), len(rows) - 1)]] = True
    return test
