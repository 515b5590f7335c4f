"""scikit-learn estimators that scale their data and choose beta by cross-validation."""

from torchqnn.sklearn._estimators import QuadraticClassifier, QuadraticRegressor

__all__ = ["QuadraticClassifier", "QuadraticRegressor"]
