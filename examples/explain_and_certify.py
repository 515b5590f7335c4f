"""Fit a classifier to a table, read its polynomial, and ask how far each sample is from another class.

The table is scikit-learn's copy of Fisher's iris measurements, all in centimetres.
"""

import argparse
from pathlib import Path

from matplotlib.figure import Figure
from sklearn.datasets import load_iris
from sklearn.model_selection import train_test_split

from torchqnn import plot, robustness
from torchqnn.sklearn import QuadraticClassifier

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="use two folds instead of five")
parser.add_argument("--out", type=Path, help="a folder for the picture")
args = parser.parse_args()

iris = load_iris(as_frame=True)
species = iris.target_names[iris.target]
x_train, x_test, y_train, y_test = train_test_split(iris.data, species, stratify=species, random_state=0)

model = QuadraticClassifier(cv=2 if args.quick else 5).fit(x_train, y_train)
predicted = model.predict(x_test)
print(f"Test accuracy {model.score(x_test, y_test):.1%}, {model.num_neurons_} neurons, gap {model.gap_:.0e}")
print(model.coefficients().round(3))

adversary = robustness.nearest_adversary(model.to_module(), x_test)
weakest = int(adversary.radius.argmin())
print(
    f"\nHalf of the test flowers keep their class under any change below {adversary.radius.median():.2f} cm."
)
print(f"The weakest is {predicted[weakest]}. This makes it {model.classes_[adversary.rival[weakest]]}:")
print((adversary.point[weakest].numpy() - x_test.iloc[weakest]).round(4).to_string())

if args.out:
    figure = Figure(figsize=(10, 8), layout="constrained")
    axes = figure.subplots(2, 2).ravel()
    plot.path(model, ax=axes[0])
    plot.confusion(y_test, predicted, ax=axes[1])
    plot.neurons(model.layer_, input_names=model.input_names_, output_names=model.classes_, ax=axes[2])
    plot.certified_accuracy(adversary.radius, predicted == y_test, ax=axes[3])
    args.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out / "iris.png", dpi=80)
