"""The command-line flags of a specification, which both commands take."""

import argparse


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
