"""What the two commands share: the flags of a specification, and how errors reach the user."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Callable

from .errors import CCRMError

INTERRUPTED = 130  # the exit status after Ctrl-C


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
    parser.add_argument("--types", type=int, help="in place of -K: kinds of row")
    parser.add_argument("-S", type=int, help="highest total degree of a condition")
    parser.add_argument("--order", type=int, help="highest power of y (default: 2 max(K) - 1)")


def run_command(program: str, work: Callable[[], int | None], advice: str = "Ask for less.") -> int:
    """The exit status of `work`. A mistake or a warning is one line on standard error."""

    def say(message: object) -> None:
        print(f"{program}: {message}", file=sys.stderr)

    if isinstance(sys.stdout, io.TextIOWrapper):  # a console may lack the characters of a label
        sys.stdout.reconfigure(errors="replace")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
        try:
            status = work()
            sys.stdout.flush()
            return status or 0
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 0
        except (CCRMError, OSError) as error:
            say(f"error: {error}")
        except MemoryError:
            say(f"error: out of memory. {advice}")
        except KeyboardInterrupt:
            say("interrupted")
            return INTERRUPTED
    return 2
