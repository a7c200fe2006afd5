"""The `ccrm` command: its flags. `commands` does the work."""

from __future__ import annotations

import argparse
import gc
import os
import signal
import socket
import threading
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from ccrm import __version__
from ccrm.estimators.methods import METHODS
from ccrm.options import AUTO, DEFAULT_METHOD, DEPENDENCES, INTERVALS, WEIGHT_TYPES
from momentgen.runtime import BUILT_IN, INTERRUPTED, add_specification_flags, run_command

from . import commands

_GRACE_SECONDS = 0.6  # to clean up after Ctrl-C
_FIT_EXAMPLES = """examples:
  ccrm fit wages.csv "lwage ~ educ + exper + I(exper**2)" --random educ
  ccrm fit wages.dta "lwage ~ educ + C(state)" --random educ --by sex --output table.tex
  ccrm fit data.parquet "y ~ x1 + x2 + z" --random x1 --random x2 -K 2,3 --json
  ccrm fit wages.csv "lwage ~ educ" --random Intercept educ --types 2 --method likelihood
"""


def _add_method(parser: Any) -> None:
    parser.add_argument(
        "--method", choices=list(METHODS), default=DEFAULT_METHOD, help="default: gmm"
    )


def _add_likelihood_flags(parser: argparse.ArgumentParser) -> None:
    _add_method(parser)
    add = parser.add_argument_group("the likelihood").add_argument
    add("--shares", metavar="TERMS", help='terms that shift the types\' shares: "female + age"')
    add("--scale", metavar="TERMS", help="terms that shift the log scale of u")
    add("--scale-by-type", action="store_true", help="give each type its own scale of u")
    add("--normals", type=int, help="normals in the density of u (default: chosen by AIC)")
    add(
        "--within-type", action="append", metavar="TERM", help="normal inside each type; repeatable"
    )
    add("--starts", type=int, help="starting points, for a longer search")


def _add_constraint_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("constraints").add_argument
    add(
        "--constraints",
        action="extend",
        nargs="+",
        metavar="EQUATION",
        help='linear equations in the parameters, in quotes: "b_1 = 0"',
    )
    add("--independent", action="store_true", help="make the slopes independent of one another")


def _add_interval_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--intervals",
        choices=INTERVALS,
        default=AUTO,
        help="default: auto, which traces profiles where Wald intervals are unsafe",
    )


def _limit(text: str) -> float | str | None:
    if text.lower() in ("none", "."):
        return None
    try:
        return float(text)
    except ValueError:
        return text


def _count_or_term(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def _add_limits_flag(parser: argparse.ArgumentParser, words: str) -> None:
    parser.add_argument("--censored", type=_limit, nargs=2, metavar=("LOWER", "UPPER"), help=words)


def _add_data_flags(parser: argparse.ArgumentParser) -> None:
    _add_regression_flags(parser)
    add = parser.add_argument
    add("--dependence", choices=DEPENDENCES, default=AUTO, help="of a unit's errors over time")
    _add_limits_flag(parser, "the outcome's limits: each a number, a column or none")
    add("--family", choices=BUILT_IN, help="the outcome's law; it implies the likelihood")
    add("--offset", metavar="TERM", help="with a family, a term that is added to the index")
    add("--trials", type=_count_or_term, metavar="TERM", help="of a logit or probit; or a number")


def _add_regression_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", help="a CSV, xlsx, Stata, Parquet, SAS or SPSS file, or a folder")
    add("formula", help='as for least squares, in quotes: "y ~ x + z"')
    add(
        "--random",
        action="extend",
        nargs="+",
        required=True,
        metavar="X",
        help="the random term(s)",
    )
    add("--unit", metavar="COLUMN", help="rows with one value of this column share a type")
    add("--period", metavar="COLUMN", help="with --unit, each row's time")
    add("--weights", metavar="COLUMN", help="a column of weights")
    add("--weight-type", choices=WEIGHT_TYPES, default="survey", help="default: survey")
    add("--cluster", action="append", metavar="COLUMN", help="cluster by this; twice for two ways")
    add("--absorb", action="append", metavar="COLUMN", help="fixed effects of this; repeatable")
    add("--threads", type=int, help="default: all cores")
    _add_reading_flags(parser)


def _add_reading_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading the file (detected unless given)").add_argument
    add("--sep", help="the field separator, or 'tab'")
    add("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','")
    add("--encoding", help="such as utf-8 or cp1252")
    add("--header", type=int, metavar="ROW", help="the row of column names, from 1")
    add("--sheet", help="a spreadsheet's sheet, by name or by number from 1")
    add("--missing", action="append", default=[], metavar="CODE", help="as in --missing=-99")
    add("--not-missing", action="append", default=[], metavar="TEXT", help="keep cells such as NA")


def _add_design_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-n", type=int, default=10_000, help="rows in a sample (default: 10000)")
    add(
        "--design",
        default="baseline",
        help="baseline (default), categorical_x, categorical_u, heteroskedastic, "
        "or idiosyncratic_0.25, _0.40, _0.50",
    )
    add(
        "--distribution",
        default="high",
        help="high (default), low, var_6.35, var_18.95, three or constant",
    )
    add(
        "--support",
        type=float,
        nargs="+",
        action="append",
        metavar="B",
        help="one slope's values; repeatable",
    )
    add("--probabilities", type=float, nargs="+", metavar="P", help="of the cells, row by row")
    add("--unit-size", type=int, default=1, metavar="T", help="rows that share a type (default: 1)")
    add("--unit-effects", type=float, default=0.0, metavar="SIZE", help="correlated with x")
    add("--period-effects", type=float, default=0.0, metavar="SD", help="one for each of T periods")
    _add_limits_flag(parser, "cut the outcome off here: each a number or none")
    add("--seed", type=int, default=0, help="default: 0")


def _add_run_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _add_method(parser)
    add("-R", "--replications", type=int, default=1000, help="default: 1000")
    add("--workers", type=int, help="processes (default: all cores)")
    add("--checkpoint", metavar="FOLDER", help="keep finished work here, and resume from it")
    add("--output", metavar="FILE", help="also write the table as CSV")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="ccrm",
        description="Regressions whose slopes take a few distinct values across people.",
    )
    parser.add_argument("--version", action="version", version=f"ccrm {__version__}")
    group = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, *flags: Callable, **options: Any) -> Callable:
        own = group.add_parser(
            name, help=summary, description=summary, allow_abbrev=False, **options
        )
        for add_flags in flags:
            add_flags(own)
        return own.add_argument

    raw: dict = {"epilog": _FIT_EXAMPLES, "formatter_class": argparse.RawDescriptionHelpFormatter}
    add = command(
        "fit",
        "estimate a model on a data file",
        _add_data_flags,
        add_specification_flags,
        _add_likelihood_flags,
        _add_constraint_flags,
        _add_interval_flag,
        **raw,
    )
    add("--instruments", metavar="TERMS", help='of the random regressors, or as in "x ~ w1 + w2"')
    add("--start", metavar="FILE", help="a saved likelihood or GMM fit to climb from as well")
    add("--by", action="append", metavar="COLUMN", help="fit each group of this column; repeatable")
    add(
        "--stream", action="store_true", help="read in pieces, as for folders and files over 500 MB"
    )
    add("--json", action="store_true", help="print JSON in place of the summary")
    add("--output", metavar="FILE", help="the result (.json) or a table (.txt .md .tex .html .csv)")
    add("--plot", metavar="FILE", help="write a figure (.png .pdf .svg)")

    add = command(
        "select",
        "choose the number of categories",
        _add_data_flags,
        _add_likelihood_flags,
        _add_interval_flag,
    )
    add("--save", metavar="FILE", help="write the table and every fit (.json)")
    add("--K-max", "--k-max", type=int, default=3, help="default: 3")
    add("-S", type=int, help="highest total degree of a condition")
    add("--types", type=int, metavar="MOST", help="choose the number of types, up to this")
    add("-R", "--replications", type=int, help="also test each K against K + 1 by the bootstrap")
    add("--seed", type=int, default=0, help="default: 0")

    add = command(
        "compare", "say whether the data support types", _add_data_flags, _add_interval_flag
    )
    add("-K", type=int, default=2, help="the number of types (default: 2)")
    add("--save", metavar="FILE", help="write the verdict, the table and every fit (.json)")
    add("--full", action="store_true", help="list every rival, not only the best")
    add("--output", metavar="FILE", help="the best fit (.json) or the table (.csv)")
    add("--plot", metavar="FILE", help="write a figure (.png .pdf .svg)")

    add = command("bounds", "bound the law of a slope, with no types", _add_regression_flags)
    add("--support", type=_limit, nargs=2, metavar=("LOWER", "UPPER"), help="numbers, or none")
    add("--order", type=int, default=4, help="the highest moment (default: 4)")
    add("--level", type=float, default=0.95, help="default: 0.95")
    add("--below", type=float, nargs="+", metavar="B", help="give the shares below these, not 0")
    add("--output", metavar="FILE", help="the bounds (.json) or a table (.txt .md .tex .html .csv)")
    add("--plot", metavar="FILE", help="write a figure (.png .pdf .svg)")

    add = command("predict", "apply a saved fit to the rows of a file", _add_reading_flags)
    add("fit", help="a result saved by `ccrm fit --output fit.json`")
    add("file", help="the rows; if they have the outcome, residuals and types are added")
    add("--keep", action="append", default=[], metavar="COLUMN", help="copy a column; repeatable")
    add("--output", metavar="FILE", help="a .csv or .parquet file (default: standard output)")

    command("demo", "find the sexes of crabs, then look for two returns to education")

    add = command("simulate", "write a simulated sample", _add_design_flags)
    add("--output", metavar="FILE", help="a .csv or .parquet file (default: standard output)")

    flags = _add_design_flags, partial(add_specification_flags, default_K=None), _add_run_flags
    add = command(
        "montecarlo", "measure bias, RMSE and size on a design", *flags, _add_constraint_flags
    )
    add("--normals", type=int, help="normals in the density of u (default: chosen by AIC)")
    add("--cluster", action="append", choices=["unit", "period"], help="default: any units")
    add("--absorb", action="append", choices=["unit", "period"], help="default: any with effects")
    add("--plot", metavar="FILE", help="write the power curves (.png .pdf .svg)")

    add = command("replicate", "print the paper's Monte Carlo tables beside ours", _add_run_flags)
    add("tables", nargs="*", metavar="TABLE", help="labels such as mc_S4 (default: all)")
    add("-n", type=int, nargs="+", help="only these sample sizes")
    add("--seed", type=int, default=0, help="default: 0")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    advice = "Use --stream, or fewer rows." if arguments.command == "fit" else "Use fewer rows."
    return run_command("ccrm", partial(getattr(commands, arguments.command), arguments), advice)


def _end_soon_after_ctrl_c() -> None:
    """Python acts on Ctrl-C only between its own steps, and the compiler's can take seconds.

    So a thread is told of the signal at once, and ends the process if it has not ended by itself.
    """
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    signal.set_wakeup_fd(sender.detach())

    def watch() -> None:
        while signal.SIGINT not in receiver.recv(1):
            pass
        time.sleep(_GRACE_SECONDS)
        os._exit(INTERRUPTED)

    threading.Thread(target=watch, daemon=True).start()


def run() -> int:
    """`main` as a process. Collecting garbage among the libraries' objects only slows its start."""
    gc.set_threshold(200_000)
    _end_soon_after_ctrl_c()
    try:
        return main()
    finally:
        gc.freeze()
