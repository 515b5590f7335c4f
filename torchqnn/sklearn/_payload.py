"""A fitted estimator as plain data. The keys are the file format: add to them, and never rename one."""

from dataclasses import astuple
from numbers import Integral
from typing import Any

import numpy as np
import torch

from torchqnn._storage import Payload
from torchqnn.data._encoding import encoded_names
from torchqnn.nn import Activation, QuadraticLayer
from torchqnn.sklearn._scaled import ScaledNetwork

_SCALING = ("input_mean", "input_scale", "output_mean", "output_scale")
_RESULT = ("beta", "objective", "lower_bound", "gap", "status", "solver")


def to_payload(estimator: Any) -> Payload:
    """Return everything that prediction and explanation need."""
    parameters = estimator.get_params(deep=False)
    parameters["activation"] = estimator.activation and astuple(estimator.activation)
    if not isinstance(estimator.cv, Integral):
        del parameters["cv"]  # a splitter is code, which a file never holds
    if isinstance(estimator.random_state, np.random.RandomState):
        del parameters["random_state"]  # the fit has used it up
    layer = estimator.layer_._to_payload()
    settings = {
        "parameters": {name: np.asarray(value).tolist() for name, value in parameters.items()},
        "layer": layer.settings,
        "result": {name: getattr(estimator, f"{name}_") for name in _RESULT},
        "feature_names": estimator._column_names() if hasattr(estimator, "feature_names_in_") else None,
        "categories": estimator._categories,
        "output_names": estimator.output_names_,
        "table_columns": estimator._table_columns,
    }
    if hasattr(estimator, "classes_"):
        classes = estimator.classes_
        settings.update(
            classes=classes.tolist(), classes_dtype=classes.dtype.str, target=estimator._target_name
        )
    else:
        settings.update(flat_target=estimator._flat_target)
    tensors = {name: getattr(estimator._network, name) for name in _SCALING}
    tensors |= {f"cv.{name}": torch.tensor(values) for name, values in (estimator.cv_results_ or {}).items()}
    return Payload(settings, tensors | layer.tensors)


def restore(estimator: Any, payload: Payload) -> None:
    """Make a new estimator into the fitted one that `payload` describes."""
    settings, tensors = payload.settings, payload.tensors
    estimator.set_params(**settings["parameters"])
    estimator.activation = estimator.activation and Activation(*estimator.activation)
    layer = QuadraticLayer._from_payload(Payload(settings["layer"], tensors))
    estimator._network = ScaledNetwork(layer, **{name: tensors[name] for name in _SCALING})
    for name in _RESULT:
        setattr(estimator, f"{name}_", settings["result"][name])
    path = {name.removeprefix("cv."): values.numpy() for name, values in tensors.items() if name[:3] == "cv."}
    estimator.cv_results_ = path or None
    estimator._categories = settings["categories"]
    estimator._table_columns = settings["table_columns"]
    estimator.n_features_in_ = len(settings["categories"])
    if settings["feature_names"] is not None:
        estimator.feature_names_in_ = np.array(settings["feature_names"], dtype=object)
    estimator.input_names_ = encoded_names(estimator._column_names(), settings["categories"])
    estimator.output_names_ = settings["output_names"]
    if "classes" in settings:
        estimator.classes_ = np.array(settings["classes"], dtype=settings["classes_dtype"])
        estimator._target_name = settings["target"]
    else:
        estimator._flat_target = settings["flat_target"]
