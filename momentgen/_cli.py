"""The `momentgen` command."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from ._errors import CCRMError


def categories(text: str) -> int | tuple[int, ...]:
    """The value of -K: one number, or one for each slope."""
    numbers = tuple(int(part) for part in text.split(","))
    return numbers[0] if len(numbers) == 1 else numbers


def add_specification_flags(parser: argparse.ArgumentParser, default_K: int | None = 2) -> None:
    parser.add_argument(
        "-K",
        type=categories,
        default=default_K,
        help=f"categories: 3, or 2,3 for two slopes (default: {default_K or 'the true number'})",
    )
    parser.add_argument("-S", type=int, help="highest total degree of a condition")
    parser.add_argument("--order", type=int, help="highest power of y (default: 2 max(K) - 1)")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="momentgen", description="Derive moment equations and generate their kernels."
    )
    commands = parser.add_subparsers(dest="command", required=True)
    show = commands.add_parser("show", help="print the formulas of a specification")
    add_specification_flags(show)
    show.add_argument("-p", type=int, help="number of random slopes (default: 1)")
    show.add_argument("--format", choices=["text", "latex", "markdown", "python"], default="text")
    for name, summary in [
        ("build", "regenerate the committed kernels"),
        ("check", "fail if the committed kernels differ from a fresh build"),
    ]:
        command = commands.add_parser(name, help=summary)
        command.add_argument("--folder", type=Path, help="default: the project's generated/")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    try:
        return _run(arguments)
    except BrokenPipeError:
        return 0
    except (CCRMError, OSError) as error:
        print(f"momentgen: error: {error}", file=sys.stderr)
        return 2


def _run(arguments: argparse.Namespace) -> int:
    if arguments.command == "show":
        from ._specification import specify

        # Checked before sympy is imported, so that a refusal is quick.
        spec = specify(arguments.K, arguments.p, arguments.S, arguments.order)
        spec.require_enough_conditions()
        from ._derivation import Derivation

        print(Derivation(spec).render(arguments.format), end="")
        return 0

    from . import _build, _cache

    folder = arguments.folder or _cache.COMMITTED
    if arguments.command == "build":
        print("\n".join(f"wrote {name}" for name in _build.build(folder)) or "up to date")
        return 0
    drift = _build.check(folder)
    print("\n".join([*drift, "Run `momentgen build`."]) if drift else "up to date")
    return 1 if drift else 0
