"""The commands `identify` and `simulate`."""

from __future__ import annotations

import argparse
import dataclasses
import itertools
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from torchqnn._errors import InputError
from torchqnn.cli import _common

if TYPE_CHECKING:
    import pandas as pd
    from torch import Tensor

    from torchqnn.sysid import DynamicModel, Evaluation

_ROWS_HELP = "counted from 0 with the end left out, such as :700 or 700:"


def register(subparsers: _common.Subparsers) -> None:
    """Add `identify` and `simulate`."""
    _register_identify(subparsers)
    _register_simulate(subparsers)


def _register_identify(subparsers: _common.Subparsers) -> None:
    parser = _common.add_command(
        subparsers,
        "identify",
        summary="identify a dynamic model from recordings of a plant",
        details="Rows are samples in time order, and a missing cell or an empty row is a gap. "
        "Lags and beta are chosen by free runs on held-out blocks unless they are given.",
        example="torchqnn identify tank.csv --input pump --output level --out tank.safetensors",
        run=_identify,
    )
    parser.add_argument("files", nargs="+", metavar="FILE", help="one recording in each file")
    _add_columns(parser, "--input", "input columns, by name or number; none for a plant without inputs")
    _add_columns(parser, "--output", "output columns", required=True)
    parser.add_argument("--out", required=True, metavar="MODEL", help="the file to save the model in")
    parser.add_argument("--rows", type=_span, metavar="A:B", help=f"the samples to train on, {_ROWS_HELP}")
    parser.add_argument("--dt", type=float, metavar="SECONDS", help="the sampling time")
    parser.add_argument("--plot", metavar="PICTURE", help="draw the free run and the residual correlations")
    _common.add_json_option(parser)

    test = parser.add_argument_group(
        "testing (any of these scores a test record, by default in the first FILE)"
    )
    test.add_argument("--test", metavar="FILE", help="a recording that is only scored")
    test.add_argument("--test-rows", type=_span, metavar="A:B", help="its samples")
    _add_columns(test, "--test-input", "its input columns, if they have other names")
    _add_columns(test, "--test-output", "its output columns, if they have other names")

    model = parser.add_argument_group("the model (N is 'auto', a number, or one for each channel, as in 2,4)")
    model.add_argument("--output-lags", type=_counts, default="auto", metavar="N", help="past outputs")
    model.add_argument("--input-lags", type=_counts, default="auto", metavar="N", help="past inputs")
    model.add_argument("--delay", type=_counts, metavar="N", help="dead time, in samples")
    model.add_argument(
        "--feedthrough", action=argparse.BooleanOptionalAction, help="whether u(t) acts on y(t)"
    )
    model.add_argument("--squares", choices=["auto", "none", "outputs", "all"], help="signals to add squared")
    model.add_argument("--max-lag", type=int, metavar="N", help="how far back the search may reach")
    model.add_argument("--beta", type=_beta, default="auto", help="the regularisation (default: auto)")
    model.add_argument("--loss", default="squared", help="squared (default), l2, l1, linf or huber")
    model.add_argument("--input-affine", action="store_true", help="forbid products of two input samples")
    model.add_argument(
        "--equilibrium",
        type=float,
        nargs="+",
        metavar="VALUE",
        help="the inputs and then the outputs at rest",
    )
    model.add_argument(
        "--refine", action="store_true", help="lower the free-run error from the convex optimum"
    )
    _common.add_table_options(parser)


def _register_simulate(subparsers: _common.Subparsers) -> None:
    parser = _common.add_command(
        subparsers,
        "simulate",
        summary="run an identified model on a file of inputs",
        details="The run starts from the file's first outputs, and is scored on any later ones. It goes to "
        "standard output as CSV unless --out or --json is given. The exit status is 1 if it diverges.",
        example="torchqnn simulate tank.safetensors later.csv --out run.csv --plot run.png",
        run=_simulate,
    )
    parser.add_argument("model", metavar="MODEL", help="a file that 'identify' wrote")
    parser.add_argument("file", metavar="FILE", help="the inputs, and at least the first outputs")
    _add_columns(parser, "--input", "input columns (default: the model's names)")
    _add_columns(parser, "--output", "output columns (default: the model's names)")
    parser.add_argument("--rows", type=_span, metavar="A:B", help=f"the samples to use, {_ROWS_HELP}")
    start = parser.add_mutually_exclusive_group()
    start.add_argument(
        "--initial", type=int, metavar="N", help="outputs to start from (default: the longest lag)"
    )
    start.add_argument(
        "--start", type=float, nargs="+", metavar="VALUE", help="start from these outputs, held constant"
    )
    start.add_argument(
        "--horizon", type=int, metavar="N", help="predict N steps ahead instead of running free"
    )
    parser.add_argument(
        "--steps", type=int, metavar="N", help="the length of the run, for a model without inputs"
    )
    parser.add_argument("--out", metavar="CSV", help="the file to write the run to")
    parser.add_argument("--plot", metavar="PICTURE", help="draw the run")
    _common.add_json_option(parser)
    _common.add_table_options(parser)


def _add_columns(parser: argparse._ActionsContainer, flag: str, text: str, *, required: bool = False) -> None:
    parser.add_argument(flag, nargs="+", action="extend", metavar="COL", required=required, help=text)


def _span(text: str) -> slice:
    if not (found := re.fullmatch(r"(\d*):(\d*)", text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a range such as 100:700, :700 or 700:")
    return slice(*(int(end) if end else None for end in found.groups()))


def _counts(text: str) -> Any:
    if text != "auto" and not re.fullmatch(r"\d+(,\d+)*", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not 'auto', a whole number, or a list such as 2,4")
    return text if text == "auto" else [int(part) for part in text.split(",")] if "," in text else int(text)


def _beta(text: str) -> Any:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not 'auto' or a number") from None


class _Record(NamedTuple):
    u: pd.DataFrame
    y: pd.DataFrame
    notes: list[str]


def _record(
    path: str, table: pd.DataFrame, inputs: Sequence[str], outputs: Sequence[str], rows: slice | None
) -> _Record:
    """The signals in a table, with NaN in their gaps."""
    from torchqnn.data._columns import as_numbers, find_columns, take_columns

    try:
        split, names = len(find_columns(table, inputs)), find_columns(table, [*inputs, *outputs])
        chosen = _with_empty_rows(take_columns(table, names))
        signals = chosen.iloc[rows or slice(None)]
        if len(signals) == 0 or (rows and (rows.stop or 0) > len(chosen)):
            raise InputError(f"The range of rows is empty or too long: the file has {len(chosen)} samples.")
        signals = signals.apply(as_numbers)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    notes = list(table.attrs.get("notes", []))
    if missing := int(signals.isna().any(axis=1).sum()):
        first = signals.isna().any(axis=1).idxmax()
        notes.append(
            f"{missing} of the {len(signals)} samples in {path} have a missing cell, from row {first}."
        )
    return _Record(signals.iloc[:, :split], signals.iloc[:, split:], notes)


def _with_empty_rows(table: pd.DataFrame) -> pd.DataFrame:
    """Put back, as gaps, the rows that the reader skipped between samples. Double spacing is no gap."""
    numbers = table.index.tolist()
    spacing = min((later - earlier for earlier, later in itertools.pairwise(numbers)), default=1)
    skipped = (range(earlier + spacing, later, spacing) for earlier, later in itertools.pairwise(numbers))
    return table.reindex(sorted(itertools.chain(numbers, *skipped)))


def _identify(args: argparse.Namespace) -> None:
    _common.check_outputs(args.out, inputs=[*args.files, args.test], plot=args.plot)
    import torchqnn
    from torchqnn import sysid

    tables = {path: _common.load_table(path, args) for path in [*args.files, args.test] if path}
    records = [_record(path, tables[path], args.input or [], args.output, args.rows) for path in args.files]
    first, test = records[0], None
    input_names, output_names = list(first.u.columns), list(first.y.columns)
    if args.test or args.test_rows or args.test_input or args.test_output:
        path = args.test or args.files[0]
        test = _record(
            path,
            tables[path],
            args.test_input or input_names,
            args.test_output or output_names,
            args.test_rows,
        )
        if (test.u.shape[1], test.y.shape[1]) != (len(input_names), len(output_names)):
            raise InputError("The test record needs as many inputs and outputs as the training record.")
    rest = args.equilibrium
    if rest and len(rest) != len(input_names + output_names):
        raise InputError(f"--equilibrium needs one value for each of {input_names + output_names}.")
    u, y = [record.u for record in records], [record.y for record in records]
    options = (
        "output_lags",
        "input_lags",
        "beta",
        "dt",
        "delay",
        "feedthrough",
        "squares",
        "input_affine",
        "refine",
        "max_lag",
        "loss",
    )
    model = sysid.identify(
        u,
        y,
        **{option: getattr(args, option) for option in options},
        equilibrium=(rest[: len(input_names)], rest[len(input_names) :]) if rest else None,
        progress=_common.show_progress(),
    )
    torchqnn.save(model, args.out)

    evaluations = {"training": model.evaluate(u, y)}
    if test is not None:
        try:
            evaluations["test"] = model.evaluate(test.u.to_numpy(), test.y.to_numpy())
        except InputError as error:
            raise InputError(
                f"The model is saved in {args.out}, but the test record cannot score it. {error}"
            ) from error
    if args.plot:
        _draw_verdict(evaluations.get("test", evaluations["training"]), args.plot)
    notes = [note for record in [*records, *([test] if test else [])] for note in record.notes]
    _report_model(args, model, evaluations, list(dict.fromkeys(notes)))


def _report_model(
    args: argparse.Namespace, model: DynamicModel, evaluations: dict[str, Evaluation], notes: list[str]
) -> None:
    fit = model.identification
    report: dict[str, Any] = {
        "model": args.out,
        "inputs": model.input_names,
        "outputs": model.output_names,
        "dt": model.dt,
        **dataclasses.asdict(model.structure),
        **{key: value for key, value in dataclasses.asdict(fit).items() if key != "candidates"},
        "certified": fit.certified,
        "equation": model.equation(),
    }
    lines = [("Model", model.extra_repr()), *(line.partition(": ")[::2] for line in str(fit).splitlines())]
    equation = report["equation"].splitlines()
    lines += _labelled(
        "Equation", equation if len(equation) <= 12 else [*equation[:3], "... (--json has all of it)"]
    )
    for name, evaluation in evaluations.items():
        keys = (
            "samples",
            "rmse",
            "fit_percent",
            "diverged_at",
            "band",
            "autocorrelation",
            "cross_correlation",
        )
        report[name] = {key: getattr(evaluation, key) for key in keys}
        lines += _labelled(name.capitalize(), [line.strip() for line in str(evaluation).splitlines()])
    _common.print_report(args, report, [*lines, ("Saved", args.out)], notes)


def _labelled(label: str, lines: list[str]) -> list[tuple[str, str]]:
    return [("" if index else label, line) for index, line in enumerate(lines)]


def _draw_verdict(evaluation: Evaluation, path: str) -> None:
    """For each output, its run above its residual's correlation with itself and with each input."""
    from torchqnn import plot

    outputs, sources = len(evaluation.output_names), [None, *range(len(evaluation.input_names))]
    with _common.figure_file(path, size=(max(9, 3.5 * len(sources)), 5 * outputs)) as figure:
        grid = figure.add_gridspec(2 * outputs, len(sources), height_ratios=[3, 2] * outputs)
        for output in range(outputs):
            plot.simulation(evaluation, output=output, ax=figure.add_subplot(grid[2 * output, :]))
            for column, source in enumerate(sources):
                ax = figure.add_subplot(grid[2 * output + 1, column])
                plot.residual_correlation(evaluation, output=output, input=source, ax=ax)


def _simulate(args: argparse.Namespace) -> int:
    _common.check_outputs(args.out, inputs=[args.model, args.file], plot=args.plot)
    import pandas as pd
    import torch

    import torchqnn
    from torchqnn.sysid import DynamicModel

    model = torchqnn.load(args.model)
    if not isinstance(model, DynamicModel):
        raise InputError(f"{args.model} holds a {type(model).__name__}. Pass a model that 'identify' wrote.")
    record = _simulation_record(args, model)
    run, given = _run(args, model, record)
    # A model without inputs may run for more steps than the file has, or for fewer.
    measured = torch.tensor(record.y.reset_index(drop=True).reindex(range(len(run))).to_numpy())
    diverged = (run.isnan().any(dim=1) & ~given).nonzero()[:, 0].tolist()

    if args.out or not args.json:
        _common.write_csv(pd.DataFrame(run.numpy(), columns=list(model.output_names)), args.out)
    if args.plot:
        from torchqnn.plot._sysid import draw_run

        with _common.figure_file(args.plot, size=(9, 3 * run.shape[1])) as figure:
            for index, ax in enumerate(figure.subplots(run.shape[1], squeeze=False)[:, 0]):
                draw_run(ax, measured[:, index], run[:, index], model.output_names[index], model.dt)
    if args.out or args.json:
        report: dict[str, Any] = {
            "outputs": model.output_names,
            "samples": len(run),
            "diverged_at": min(diverged, default=None),
        }
        lines = [("Run", f"{len(run)} samples" + (f", DIVERGED at step {diverged[0]}" if diverged else ""))]
        if (scored := measured.isfinite().all(dim=1) & ~given).any():
            from torchqnn.sysid._evaluation import describe_score, scores

            rmse, fit = scores(measured[scored], run[scored])
            report |= {"scored": int(scored.sum()), "rmse": rmse, "fit_percent": fit}
            lines += zip(model.output_names, map(describe_score, rmse, fit), strict=True)
        report |= {"file": args.out} if args.out else {"simulated": run}
        _common.print_report(args, report, [*lines, ("Saved", args.out)], record.notes)
    return int(bool(diverged))


def _simulation_record(args: argparse.Namespace, model: DynamicModel) -> _Record:
    """The file's signals. With --start it needs no outputs, and absent ones are NaN."""
    from torchqnn.data._columns import match_name

    table = _common.load_table(args.file, args)
    outputs = args.output or model.output_names
    absent = [name for name in outputs if not args.output and match_name(list(table.columns), name) is None]
    if absent and not args.start:
        raise InputError(
            f"{args.file} has no column {absent[0]!r} to start the run from. "
            "Name its outputs with --output, or give their first values with --start."
        )
    record = _record(args.file, table, args.input or model.input_names, [] if absent else outputs, args.rows)
    return record._replace(y=record.y.reindex(columns=list(outputs))) if absent else record


def _run(args: argparse.Namespace, model: DynamicModel, record: _Record) -> tuple[Tensor, Tensor]:
    """The model's outputs (T, outputs), and which rows (T,) were given and not computed."""
    import torch

    from torchqnn.data._columns import complete_rows
    from torchqnn.sysid._recordings import read_recordings

    if args.steps is not None and (model.input_names or args.horizon is not None):
        raise InputError("--steps is for a free run of a model without inputs. Use --rows to shorten a run.")
    u, y = record.u.to_numpy(), record.y.to_numpy()
    if args.horizon is not None:
        return model.predict(u, y, args.horizon), read_recordings(u, y).position < model.history
    given = model.history if args.initial is None else max(args.initial, 0)
    complete_rows(record.u, drop_missing=False, advice="A free run needs every input")
    if args.start:
        initial = torch.tensor(args.start, dtype=torch.float64).expand(given, -1)
    else:
        advice = f"The run starts from the first {given} outputs; fill them in, or use --start"
        initial = torch.tensor(
            complete_rows(record.y.iloc[:given], drop_missing=False, advice=advice).to_numpy()
        )
    run = model.simulate(u if args.steps is None else None, initial, steps=args.steps)
    return run, torch.arange(len(run)) < len(initial)
