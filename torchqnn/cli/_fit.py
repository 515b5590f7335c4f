"""`torchqnn fit`: a table in, a model and a short report out."""

from __future__ import annotations

import argparse
import math
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from torchqnn._errors import InputError
from torchqnn.cli import _common
from torchqnn.cli._summary import fit_lines, fit_summary, shortened

if TYPE_CHECKING:
    from torchqnn.cli._dataset import Dataset
    from torchqnn.cli._holdout import Holdout


def register(subparsers: _common.Subparsers) -> None:
    """Add the command."""
    parser = _common.add_command(
        subparsers,
        "fit",
        summary="train a model on a table",
        details="Columns are given by name, by number from 1, or as a range such as 2-5. Text columns become "
        "categories; identifiers and dates are left out. The limit is 128 inputs, counting each category.",
        example="torchqnn fit concrete.csv --target strength --out model.safetensors --plot fit.png",
        run=_run,
    )
    columns: dict[str, Any] = {"action": "append", "default": [], "metavar": "COL[,COL]"}
    parser.add_argument("table", metavar="TABLE", help="a CSV, TSV, .dat, .xlsx, .mat, .npz or .npy file")
    parser.add_argument("--target", required=True, help="the column or columns to predict", **columns)
    parser.add_argument("--out", metavar="MODEL", help="where to save the model (default: only report)")
    parser.add_argument("--task", choices=["regression", "classification"], help="default: from the target")
    parser.add_argument("--input", help="use exactly these columns as inputs", **columns)
    parser.add_argument("--ignore", help="leave these columns out", **columns)
    parser.add_argument("--categorical", help="treat these columns' values as categories", **columns)
    parser.add_argument("--drop-missing", action="store_true", help="leave out rows that have a missing cell")
    parser.add_argument(
        "--plot", metavar="PICTURE", help="draw the path, the fit and the neurons to this file"
    )
    _common.add_json_option(parser)
    training = parser.add_argument_group("training")
    training.add_argument("--beta", type=float, help="the regulariser's weight (default: cross-validated)")
    training.add_argument("--loss", choices=["squared", "l2", "l1", "linf", "huber"], default="squared")
    training.add_argument(
        "--holdout",
        type=float,
        default=0.2,
        metavar="SHARE",
        help="rows to score on (default: 0.2; 0 for none)",
    )
    training.add_argument("--time-limit", type=float, metavar="SECONDS", help="for each fit on the way")
    training.add_argument("--seed", type=int, default=0, help="picks the held-out rows and the folds")
    _common.add_table_options(parser)


def _run(args: argparse.Namespace) -> None:
    from torchqnn.cli._dataset import prepare

    if not 0 <= args.holdout < 1:
        raise InputError(
            f"--holdout is a share of the rows, from 0 to below 1, not {args.holdout:g}. Try 0.2."
        )
    if not 0 <= args.seed < 2**32:
        raise InputError(f"--seed must be from 0 to {2**32 - 1}, not {args.seed}.")
    _common.check_outputs(args.out, inputs=[args.table], plot=args.plot)
    table = _common.load_table(args.table, args)
    dataset = prepare(table, args)

    import torchqnn
    from torchqnn.cli._holdout import hold_out
    from torchqnn.sklearn import QuadraticClassifier, QuadraticRegressor

    started = time.perf_counter()
    classifies = dataset.task == "classification"
    estimator = (QuadraticClassifier if classifies else QuadraticRegressor)(
        beta="auto" if args.beta is None else args.beta,
        loss=args.loss,
        time_limit=args.time_limit,
        random_state=args.seed,
        progress=_common.show_progress(),
    )
    estimator.fit(dataset.x, dataset.y.iloc[:, 0] if dataset.y.shape[1] == 1 else dataset.y)
    estimator._table_columns = list(table.columns)
    holdout = hold_out(estimator, dataset.x, dataset.y, share=args.holdout, seed=args.seed)
    seconds = time.perf_counter() - started

    if args.plot:
        _draw(args.plot, estimator, dataset, holdout)
    if args.out:
        torchqnn.save(estimator, args.out)
    report = {
        **fit_summary(estimator),
        "task_reason": dataset.reason,
        "rows": len(dataset.x),
        "left_out": dataset.left_out,
        "dropped_rows": dataset.dropped_rows,
        "held_out": holdout and {"rows": len(holdout.y), "scores": holdout.scores},
        "time": seconds,
        "model": args.out,
    }
    notes = dataset.notes + ["There are too few rows to hold some out."] * (args.holdout > 0 and not holdout)
    _common.print_report(args, report, _lines(report), notes)


def _lines(report: dict[str, Any]) -> Iterator[tuple[str, str]]:
    yield "Task", f"{report['task']} ({report['task_reason']}; --task overrides)"
    yield "Rows", f"{report['rows']:,}"
    yield "Inputs", shortened(report["inputs"])
    for name, categories in report["categories"].items():
        yield "Categories", f"{name}: {shortened(categories)}"
    if report["left_out"]:
        yield "Left out", ", ".join(f"{name} ({reason})" for name, reason in report["left_out"].items())
    if report["classes"]:
        yield "Classes", shortened(report["classes"])
    if held_out := report["held_out"]:
        yield "Held out", f"{held_out['rows']:,} rows, scored by a separate fit on the rest"
        for score in held_out["scores"]:
            yield (
                "Score",
                f"{score['target']}: {_score(score['quadratic'])}; linear: {_score(score['linear'])}",
            )
    yield from fit_lines(report)
    yield "Time", f"{report['time']:.1f} s"
    yield "Saved", report["model"] or "nowhere; give --out to keep the model"


def _score(score: dict[str, float]) -> str:
    if "accuracy" in score:
        return f"accuracy {score['accuracy']:.1%}"
    return f"RMSE {score['rmse']:.4g}, R2 {score['r2']:.3f}"


def _draw(path: str, estimator: Any, dataset: Dataset, holdout: Holdout | None) -> None:
    from torchqnn import plot
    from torchqnn.cli._summary import draw_model

    y, predicted = (holdout.y, holdout.predicted) if holdout else (dataset.y, estimator.predict(dataset.x))
    panels = 2 + (estimator.cv_results_ is not None)
    side = max(
        4.5, 1.1 * math.sqrt(len(estimator.input_names_)), 0.55 * min(len(estimator.output_names_), 12)
    )
    with _common.figure_file(path, size=(1.1 * side * panels, side)) as figure:
        axes = list(figure.subplots(1, panels))
        ax = axes.pop(-2)
        if dataset.task == "classification":
            plot.confusion(y, predicted, ax=ax)
        else:
            plot.predictions(y, predicted, output_names=estimator.output_names_, ax=ax)
        ax.set_title(f"{ax.get_title()}, {'held-out' if holdout else 'training'} rows")
        draw_model(estimator, axes)
