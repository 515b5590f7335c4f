"""`torchqnn simulate`: a dynamic model and a file of inputs in, its run out."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from torchqnn._errors import InputError
from torchqnn.cli import _common
from torchqnn.cli._records import ROWS_HELP, Record, add_columns, record_in, span

if TYPE_CHECKING:
    from torch import Tensor

    from torchqnn.sysid import DynamicModel


def register(subparsers: _common.Subparsers) -> None:
    """Add the command."""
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
    add_columns(parser, "--input", "input columns (default: the model's names)")
    add_columns(parser, "--output", "output columns (default: the model's names)")
    parser.add_argument("--rows", type=span, metavar="A:B", help=f"the samples to use, {ROWS_HELP}")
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


def _simulation_record(args: argparse.Namespace, model: DynamicModel) -> Record:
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
    record = record_in(
        args.file, table, args.input or model.input_names, [] if absent else outputs, args.rows
    )
    return record._replace(y=record.y.reindex(columns=list(outputs))) if absent else record


def _run(args: argparse.Namespace, model: DynamicModel, record: Record) -> tuple[Tensor, Tensor]:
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
