"""The `ccrm` command: its flags, and how errors reach the user. `commands` does the work."""

from __future__ import annotations

import argparse
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from ccrm import __version__
from ccrm.errors import CCRMError
from momentgen.runtime import add_specification_flags

_FIT_EXAMPLES = """examples:
  ccrm fit wages.csv "lwage ~ educ + exper + I(exper**2)" --random educ
  ccrm fit wages.dta "lwage ~ educ + C(state)" --random educ --by sex --output table.tex
  ccrm fit data.parquet "y ~ x1 + x2 + z" --random x1 --random x2 -K 2,3 --json
"""


def _add_method(parser: Any) -> None:
    parser.add_argument(
        "--method", choices=["gmm", "likelihood"], default="gmm", help="default: gmm"
    )


def _add_data_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", help="a CSV, xlsx, Stata, Parquet, SAS or SPSS file, or a folder")
    parser.add_argument("formula", help='as for least squares, in quotes: "y ~ x + z"')
    parser.add_argument(
        "--random",
        action="extend",
        nargs="+",
        required=True,
        metavar="X",
        help="the term(s) with random slopes",
    )
    _add_method(parser)
    parser.add_argument("--weights", metavar="COLUMN", help="a column of weights")
    parser.add_argument(
        "--weight-type", choices=["survey", "frequency"], default="survey", help="default: survey"
    )
    parser.add_argument(
        "--cluster", metavar="COLUMN", help="cluster the standard errors by this column"
    )
    parser.add_argument("--threads", type=int, help="default: all cores")
    reading = parser.add_argument_group("reading the file (detected unless given)")
    reading.add_argument("--sep", help="the field separator, or 'tab'")
    reading.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','")
    reading.add_argument("--encoding", help="such as utf-8 or cp1252")
    reading.add_argument(
        "--header", type=int, metavar="ROW", help="the row of column names, from 1"
    )
    reading.add_argument("--sheet", help="a spreadsheet's sheet, by name or by number from 1")
    reading.add_argument(
        "--missing",
        action="append",
        default=[],
        metavar="CODE",
        help="a further missing-value code, as in --missing=-99",
    )


def _add_design_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-n", type=int, default=10_000, help="rows in a sample (default: 10000)")
    parser.add_argument(
        "--design",
        default="baseline",
        help="baseline (default), categorical_x, categorical_u, heteroskedastic, "
        "or idiosyncratic_0.25, _0.40, _0.50",
    )
    parser.add_argument(
        "--distribution",
        default="high",
        help="high (default), low, var_6.35, var_18.95, three or constant",
    )
    parser.add_argument(
        "--support",
        type=float,
        nargs="+",
        action="append",
        metavar="B",
        help="your own slope values; repeat for each slope",
    )
    parser.add_argument(
        "--probabilities",
        type=float,
        nargs="+",
        metavar="P",
        help="their probabilities, row by row",
    )
    parser.add_argument("--seed", type=int, default=0, help="default: 0")


def _add_run_flags(parser: argparse.ArgumentParser) -> None:
    _add_method(parser)
    parser.add_argument("-R", "--replications", type=int, default=1000, help="default: 1000")
    parser.add_argument("--workers", type=int, help="processes (default: all cores)")
    parser.add_argument(
        "--checkpoint", metavar="FOLDER", help="keep finished work here, and resume from it"
    )
    parser.add_argument("--output", metavar="FILE", help="also write the table as CSV")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="ccrm",
        description="Regressions whose slopes take a few distinct values across people.",
    )
    parser.add_argument("--version", action="version", version=f"ccrm {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, **options: Any) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=summary, description=summary, allow_abbrev=False, **options
        )

    fit = command(
        "fit",
        "estimate a model on a data file",
        epilog=_FIT_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    _add_data_flags(fit)
    add_specification_flags(fit)
    fit.add_argument(
        "--by",
        action="append",
        metavar="COLUMN",
        help="fit each group of this column; may be repeated",
    )
    fit.add_argument(
        "--stream",
        action="store_true",
        help="read in pieces, as is done anyway for folders and files over 500 MB",
    )
    fit.add_argument("--json", action="store_true", help="print JSON in place of the summary")
    fit.add_argument(
        "--output",
        metavar="FILE",
        help="write the result (.json) or a table (.txt .md .tex .html .csv)",
    )
    fit.add_argument("--plot", metavar="FILE", help="write a figure (.png .pdf .svg)")

    select = command("select", "choose the number of categories")
    _add_data_flags(select)
    select.add_argument("--K-max", "--k-max", type=int, default=3, help="default: 3")
    select.add_argument("-S", type=int, help="highest total degree of a condition")

    command("demo", "estimate the return to education on census data")

    simulate = command("simulate", "write a simulated sample")
    _add_design_flags(simulate)
    simulate.add_argument(
        "--output", metavar="FILE", help="a .csv or .parquet file (default: CSV on standard output)"
    )

    montecarlo = command("montecarlo", "measure bias, RMSE and size on a design")
    _add_design_flags(montecarlo)
    add_specification_flags(montecarlo, default_K=None)
    _add_run_flags(montecarlo)
    montecarlo.add_argument(
        "--plot", metavar="FILE", help="write the power curves (.png .pdf .svg)"
    )

    replicate = command("replicate", "print the paper's Monte Carlo tables beside ours")
    replicate.add_argument(
        "tables", nargs="*", metavar="TABLE", help="labels such as mc_S4 (default: all)"
    )
    replicate.add_argument("-n", type=int, nargs="+", help="only these sample sizes")
    replicate.add_argument("--seed", type=int, default=0, help="default: 0")
    _add_run_flags(replicate)
    return parser


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"ccrm: warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    from . import commands

    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            getattr(commands, arguments.command)(arguments)
            sys.stdout.flush()
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except (CCRMError, OSError) as error:
            print(f"ccrm: error: {error}", file=sys.stderr)
            return 2
        except MemoryError:
            print("ccrm: error: out of memory. Use --stream, or fewer rows.", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            print("ccrm: interrupted", file=sys.stderr)
            return 130
    return 0


def run() -> int:
    """`main` as a process. Collecting garbage among the libraries' objects only slows its start."""
    gc.set_threshold(200_000)
    try:
        return main()
    finally:
        gc.freeze()
