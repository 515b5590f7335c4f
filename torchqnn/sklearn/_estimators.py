"""The regressor and the classifier."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.base import ClassifierMixin, MultiOutputMixin, RegressorMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, column_or_1d
from torch import Tensor

from torchqnn._arrays import as_matrix
from torchqnn._errors import InputError
from torchqnn.data._columns import complete_rows
from torchqnn.sklearn._base import QuadraticEstimator, moments


class QuadraticRegressor(MultiOutputMixin, RegressorMixin, QuadraticEstimator):
    """Regression by a quadratic network, trained to a certified global optimum.

    Inputs and targets are standardised inside, and everything that comes out is in the user's units.

    Args:
        beta: The weight of the regulariser on the standardised data. `"auto"` chooses it by cross-validation
            along a path, a list chooses among its values, and one number skips cross-validation.
        cv: A number of shuffled folds, any scikit-learn splitter, or a list of (train, test) indices.
        loss: `"squared"`, `"l2"`, `"l1"`, `"linf"` or `"huber"`.
        activation: The neurons' activation. By default, `Activation()`.
        solver: As in `ConvexTrainer`.
        tol: The gap that the final fit has to reach.
        time_limit: Seconds for each fit, as in `ConvexTrainer`.
        random_state: Shuffles the folds. Nothing else is random.
        progress: Whether to draw progress bars on standard error.

    Attributes:
        beta_ (float): The beta of the final fit.
        objective_ (float): Its objective, on the standardised data.
        lower_bound_ (float): No network has a smaller objective.
        gap_ (float): The relative difference of the two.
        status_ (str): As in `FitResult`.
        solver_ (str): The solver that was used.
        cv_results_ (dict | None): Arrays "beta", "training_error", "validation_error" and "standard_error"
            along the path. None for a fixed beta.
        input_names_ (list[str]): The network's inputs, with one such as "colour=red" for each category.
        output_names_ (list[str]): Its outputs.
    """

    def predict(self, X: Any) -> np.ndarray:
        """Return the predictions for X (N, n): (N,) if the targets were 1-D, and otherwise (N, out)."""
        outputs = self._outputs(X)
        return outputs[:, 0] if self._flat_target else outputs

    def _targets(self, y: Any, weight: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        values = check_array(y, ensure_2d=False, dtype=np.float64, input_name="y", estimator=self)
        targets = as_matrix(values, "y")
        self._flat_target = values.ndim == 1
        self.output_names_ = _column_names(y, targets.shape[1])
        mean, scale, _ = moments(targets, weight)
        return targets, mean, scale


class QuadraticClassifier(ClassifierMixin, QuadraticEstimator):
    """Classification by a quadratic network: one-hot targets, and the largest output wins.

    It takes the arguments of `QuadraticRegressor` and has its attributes. Folds are stratified when every
    class has a row for each. For probabilities, wrap it in `CalibratedClassifierCV`.

    Attributes:
        classes_ (numpy.ndarray): The labels, sorted, in the order of the outputs.
    """

    def decision_function(self, X: Any) -> np.ndarray:
        """Return each class's score (N, classes), or with two classes the second's lead (N,)."""
        scores = self._outputs(X)
        return scores[:, 1] - scores[:, 0] if len(self.classes_) == 2 else scores

    def predict(self, X: Any) -> np.ndarray:
        """Return the label (N,) of each row of X (N, n)."""
        best = self._outputs(X).argmax(1)
        return self.classes_[best]

    def _targets(self, y: Any, weight: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        labels = column_or_1d(y, warn=True)
        complete_rows(pd.DataFrame({"y": labels}), drop_missing=False, advice="Give every row a label")
        check_classification_targets(check_array(labels, ensure_2d=False, dtype=None, input_name="y"))
        self.classes_, codes = np.unique(labels, return_inverse=True)
        if len(self.classes_) < 2:
            raise InputError(f"y has only one class, {self.classes_[0]}. Pass rows of at least two.")
        (self._target_name,) = _column_names(y, 1)
        self.output_names_ = [str(label) for label in self.classes_]
        one_hot = torch.eye(len(self.classes_), dtype=torch.float64)[codes]
        return one_hot, torch.zeros_like(one_hot[0]), torch.ones_like(one_hot[0])


def _column_names(y: Any, count: int) -> list[str]:
    if isinstance(y, pd.DataFrame):
        return [str(name) for name in y.columns]
    if isinstance(y, pd.Series) and y.name is not None:
        return [str(y.name)]
    return ["y"] if count == 1 else [f"y{i}" for i in range(count)]
