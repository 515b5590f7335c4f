"""`torchqnn inspect`: what a saved model is, and what it computes."""

import argparse
from collections.abc import Iterator
from typing import Any

import torchqnn
from torchqnn._errors import InputError
from torchqnn.cli import _common
from torchqnn.cli._summary import draw_model, fit_lines, fit_summary, is_estimator, shortened

_Lines = list[tuple[str, str]]
_DESCRIBING_ATTRIBUTES = ("state_names", "input_names", "output_names", "dt", "degree", "certified")


def register(subparsers: _common.Subparsers) -> None:
    """Add the command."""
    parser = _common.add_command(
        subparsers,
        "inspect",
        summary="describe a saved model",
        details="For a model from fit: its columns, its certificate, and its polynomial in your units.",
        example="torchqnn inspect model.safetensors --terms 20 --plot neurons.png",
        run=_run,
    )
    parser.add_argument("model", metavar="MODEL", help="any file that torchqnn saved as a model")
    parser.add_argument(
        "--terms",
        type=int,
        default=66,
        metavar="N",
        help="most terms to print for each output (--json has all)",
    )
    parser.add_argument("--plot", metavar="PICTURE", help="draw the neurons, and the path if there is one")
    _common.add_json_option(parser)


def _run(args: argparse.Namespace) -> None:
    if args.terms < 0:
        raise InputError(f"--terms must be 0 or more, not {args.terms}.")
    _common.check_outputs(inputs=[args.model], plot=args.plot)
    model = torchqnn.load(args.model)
    if is_estimator(model):
        report, lines = _describe_estimator(model, args.terms)
    elif isinstance(model, torchqnn.QuadraticLayer | torchqnn.NeuronLayer):
        report, lines = _describe_layer(model)
    else:
        report = {name: getattr(model, name) for name in _DESCRIBING_ATTRIBUTES if hasattr(model, name)}
        report["description"] = str(model)
        lines = [("", line) for line in str(model).splitlines()]
    if args.plot:
        _draw(args.plot, model)
    kind = type(model).__name__
    _common.print_report(args, {"kind": kind, **report}, [("Kind", kind), *lines])


def _describe_estimator(estimator: Any, most_terms: int) -> tuple[dict[str, Any], _Lines]:
    report, coefficients = fit_summary(estimator), estimator.coefficients()
    lines = [("Targets", shortened(report["targets"])), ("Inputs", shortened(report["inputs"]))]
    lines += [("Categories", f"{name}: {shortened(known)}") for name, known in report["categories"].items()]
    lines += [("Classes", shortened(report["classes"]))] if report["classes"] else []
    lines += fit_lines(report)
    if most_terms:
        lines += _polynomial_lines(coefficients, most_terms, "Score of " if report["classes"] else "")
    return {**report, "coefficients": coefficients.to_dict()}, lines


def _polynomial_lines(coefficients: Any, most_terms: int, prefix: str) -> Iterator[tuple[str, str]]:
    for output, terms in coefficients.items():
        terms = terms[terms != 0]
        yield "Polynomial", f"{prefix}{output} =" + " 0" * terms.empty
        for term, value in terms.iloc[:most_terms].items():
            yield "", f"{value:+18.10g}  {'' if term == '1' else term}"
        if len(terms) > most_terms:
            yield "", f"and {len(terms) - most_terms:,} more terms; see --terms or --json"


def _describe_layer(layer: Any) -> tuple[dict[str, Any], _Lines]:
    neurons = layer if isinstance(layer, torchqnn.NeuronLayer) else layer.to_neurons()
    activation = layer.activation
    report = {
        "in_features": layer.in_features,
        "out_features": layer.out_features,
        "bias": layer.bias,
        "activation": {"a": activation.a, "b": activation.b, "c": activation.c},
        "dtype": str(layer.weight.dtype).removeprefix("torch."),
        "num_neurons": neurons.num_neurons,
    }
    lines = [
        ("Inputs", f"{layer.in_features}, {'with' if layer.bias else 'without'} a bias"),
        ("Outputs", str(layer.out_features)),
        ("Activation", f"{activation.a:g} z^2 {activation.b:+g} z {activation.c:+g}"),
        ("Dtype", report["dtype"]),
        ("Neurons", str(neurons.num_neurons)),
    ]
    return report, lines


def _draw(path: str, model: Any) -> None:
    layer = getattr(model, "layer", model)
    if not (is_estimator(model) or isinstance(layer, torchqnn.QuadraticLayer | torchqnn.NeuronLayer)):
        raise InputError(f"A {type(model).__name__} has no neurons to draw. Leave out --plot.")
    panels = 1 + (getattr(model, "cv_results_", None) is not None)
    with _common.figure_file(path, size=(6.5 * panels, 5.5)) as figure:
        axes = list(figure.subplots(1, panels, squeeze=False)[0])
        if is_estimator(model):
            draw_model(model, axes)
        else:
            torchqnn.plot.neurons(layer, ax=axes[0])
