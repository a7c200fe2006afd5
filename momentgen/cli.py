"""The `momentgen` command."""

import argparse
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from momentgen.runtime.cache import COMMITTED
from momentgen.runtime.commands import add_specification_flags, run_command
from momentgen.runtime.errors import SpecificationError
from momentgen.runtime.family import BUILT_IN
from momentgen.runtime.specification import Specification, specify, specify_in_indices


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="momentgen", description="Derive moment equations and generate their kernels."
    )
    commands = parser.add_subparsers(dest="command", required=True)
    show = commands.add_parser("show", help="print the formulas of a specification")
    add_specification_flags(show)
    show.add_argument("-p", type=int, help="number of random slopes (default: 1)")
    show.add_argument("--intercept", action="store_true", help="give each type its own intercept")
    show.add_argument("--family", choices=BUILT_IN, help="print this family's formulas instead")
    formats = ["text", "latex", "markdown", "python", "r", "matlab"]
    show.add_argument("--format", choices=formats, default="text")
    show.add_argument(
        "--section",
        help="print one part: general, notation, conditions, jacobian, recursion, inversion, "
        "distribution, first-step, variance, optimal, likelihood, indices or bounds; or all",
    )
    for name, summary in [
        ("build", "regenerate the committed kernels"),
        ("check", "fail if the committed kernels differ from a fresh build"),
    ]:
        command = commands.add_parser(name, help=summary)
        command.add_argument("--folder", type=Path, help="default: the project's generated/")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    return run_command("momentgen", partial(_run, _parser().parse_args(argv)))


def _specification(arguments: argparse.Namespace) -> Specification:
    """Several slopes whose conditions cannot be listed are shown in indices."""
    K, p, order, types = arguments.K, arguments.p, arguments.order, arguments.types
    try:
        spec = specify(K, p, arguments.S, order, types, arguments.intercept)
        spec.require_enough_conditions()
    except SpecificationError:
        if arguments.S is not None or (p or 1) < 2:
            raise
        return specify_in_indices(K, p, order, types, arguments.intercept, False)
    return spec


def _run(arguments: argparse.Namespace) -> int:
    if arguments.command == "show" and arguments.family:
        from momentgen.algebra.families import built_in_family

        print(built_in_family(arguments.family).render(arguments.format, arguments.section), end="")
        return 0
    if arguments.command == "show":
        # Checked before sympy is imported, so that a refusal is quick.
        spec = _specification(arguments)
        from momentgen.algebra.derivation import Derivation
        from momentgen.render.pages import render

        subject = spec if spec.in_indices else Derivation(spec)
        print(render(subject, arguments.format, arguments.section), end="")
        return 0

    from momentgen import build

    folder = arguments.folder or COMMITTED
    if arguments.command == "build":
        print("\n".join(f"wrote {name}" for name in build.build(folder)) or "up to date")
        return 0
    drift = build.check(folder)
    print("\n".join([*drift, "Run `momentgen build`."]) if drift else "up to date")
    return 1 if drift else 0
