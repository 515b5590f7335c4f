"""Parsing the command line, and turning every mistake of the user's into one line and an exit status."""

from __future__ import annotations

import argparse
import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

import torchqnn
from torchqnn._errors import TorchQNNError

# Each has `register(subparsers)` and imports nothing heavy until it runs, so that --help answers at once.
_COMMAND_MODULES = ("_fit", "_predict", "_inspect", "_export", "_identify", "_simulate", "_control", "_train")

_FAILED, _BAD_USAGE, _INTERRUPTED, _PIPE_CLOSED = 1, 2, 130, 141


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(_BAD_USAGE, f"{self.prog}: error: {_one_line(message)} (see '{self.prog} --help')\n")


def build_parser() -> argparse.ArgumentParser:
    """The parser of every command."""
    parser = _Parser(
        prog="torchqnn",
        description="Quadratic neural networks, trained to a proven global optimum.",
        epilog="example:\n  torchqnn fit concrete.csv --target strength --out model.safetensors\n\n"
        "Each command has its own --help.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"torchqnn {torchqnn.__version__}")
    subparsers = parser.add_subparsers(title="commands", dest="command", metavar="COMMAND", required=True)
    for name in _COMMAND_MODULES:
        importlib.import_module(f"torchqnn.cli.{name}").register(subparsers)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command.

    Args:
        argv: The arguments after the program's name. By default, those of the process.

    Returns:
        The exit status: 0 on success, 1 for a failure, 2 for a mistake in the arguments.
    """
    if argv is None and isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # column names may not fit the console's code page
    try:
        args = build_parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)

    def say(kind: str, message: object) -> None:
        print(f"torchqnn {args.command}: {kind}: {_one_line(message)}", file=sys.stderr)

    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say("warning", message)
            status = args.run(args)
            sys.stdout.flush()
        return int(status or 0)
    except BrokenPipeError:
        # The reader, such as `head`, has had enough. Python would complain again as it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except KeyboardInterrupt:
        say("stopped", "interrupted")
        return _INTERRUPTED
    except TorchQNNError as error:
        say("error", error)
    except OSError as error:
        say("error", f"{error.filename}: {error.strerror}" if error.filename and error.strerror else error)
    except ModuleNotFoundError as error:
        say("error", f"{error}. Install it to use this command")
    except MemoryError:
        say("error", "out of memory. Use fewer rows or columns")
    return _FAILED


def _one_line(message: object) -> str:
    return " ".join(str(message).split("\n"))
