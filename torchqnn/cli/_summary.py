"""What `fit` and `inspect` both say, and draw, about an estimator."""

from collections.abc import Iterator, Sequence
from typing import Any


def is_estimator(model: Any) -> bool:
    """Say whether a loaded model is one that `fit` writes, without importing scikit-learn."""
    return hasattr(model, "to_module")


def target_names(estimator: Any) -> list[str]:
    """Return the names of the columns that it predicts."""
    return [estimator._target_name] if hasattr(estimator, "classes_") else estimator.output_names_


def fit_summary(estimator: Any) -> dict[str, Any]:
    """Return its columns and the figures of its fit."""
    columns, classifies = estimator._column_names(), hasattr(estimator, "classes_")
    return {
        "task": "classification" if classifies else "regression",
        "targets": target_names(estimator),
        "classes": estimator.classes_.tolist() if classifies else None,
        "inputs": columns,
        "categories": {
            name: known for name, known in zip(columns, estimator._categories, strict=True) if known
        },
        "loss": estimator.loss,
        "beta": estimator.beta_,
        "cross_validated": estimator.cv_results_ is not None,
        "num_neurons": estimator.num_neurons_,
        **{
            name: getattr(estimator, f"{name}_")
            for name in ("objective", "lower_bound", "gap", "status", "solver")
        },
    }


def fit_lines(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """Yield the report's lines on beta, the neurons and the gap."""
    yield (
        "Beta",
        f"{summary['beta']:.3g} ({'by cross-validation' if summary['cross_validated'] else 'as given'})",
    )
    yield "Neurons", str(summary["num_neurons"])
    yield "Certified gap", f"{summary['gap']:.1e} ({summary['status']}, {summary['loss']} loss)"


def shortened(names: Sequence[Any], most: int = 12) -> str:
    """Join names, and count those that there is no room for."""
    return ", ".join(map(str, names[:most])) + (f" and {len(names) - most} more" if len(names) > most else "")


def draw_model(estimator: Any, axes: Sequence[Any]) -> None:
    """Draw the path, if there is one, on the first axes and the neurons on the last."""
    from torchqnn import plot

    if estimator.cv_results_ is not None:
        plot.path(estimator, ax=axes[0])
    outputs = estimator.output_names_
    most = min(max(30 // len(outputs), 1), 12)
    plot.neurons(
        estimator.layer_, most=most, input_names=estimator.input_names_, output_names=outputs, ax=axes[-1]
    )
