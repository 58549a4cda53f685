"""The ``hmle`` command: parse the arguments, run one command, and turn its outcome into an exit code."""

import argparse
import logging
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any, NoReturn

from hmle import __version__
from hmle.cli.spelling import with_flags
from hmle.errors import HmleError, HmleWarning, NumericalError

COMMANDS = ("fit", "predict", "simulate", "whittle", "score", "compare", "demo")

_BAD_INPUT = 2


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation would stop working as soon as a new flag shared it.
        super().__init__(**{"allow_abbrev": False, **options})
        # Before Python 3.13, argparse takes -1e30 and -10,10 for flags.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(_BAD_INPUT, f"hmle: error: {message} (see {self.prog} --help)\n")


def build_parser() -> argparse.ArgumentParser:
    """The parser of every command."""
    parser = _Parser(prog="hmle", description="Exact-likelihood Gaussian processes for large spatial data.")
    parser.add_argument("--version", action="version", version=f"hmle {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name in COMMANDS:
        import_module(f"hmle.cli.{name}").add_parser(commands)
    for command in commands.choices.values():
        group = command.add_argument_group("every command")
        group.add_argument("--threads", type=int, metavar="N", help="threads to use (default: all cores)")
        group.add_argument("-q", "--quiet", action="store_true", help="show no progress or notices")
        group.add_argument("-v", "--verbose", action="store_true", help="log each step, and show tracebacks")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The exit code is 0, 2 for bad input, 1 for a numerical failure or 130 for Ctrl-C."""
    args = None
    try:
        _speak_utf8()
        parser = build_parser()
        args = parser.parse_args(argv)
        args.words = list(sys.argv[1:] if argv is None else argv)
        if "run" not in args:
            parser.print_help(sys.stderr)
            return _BAD_INPUT
        _run(args)
    except KeyboardInterrupt as stop:
        checkpoint = getattr(args, "checkpoint", None)
        resumable = checkpoint and os.path.exists(checkpoint)
        _say("interrupted" + (f"; the same command resumes from {checkpoint}" if resumable else ""))
        return 128 + (stop.args[0] if stop.args else signal.SIGINT)
    except BrokenPipeError:
        # The reader has gone, as after `| head`; Python's last flush must not fail too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (HmleError, OSError, MemoryError) as error:
        logging.getLogger("hmle").debug("traceback", exc_info=True)
        _say(f"error: {str(error) or 'out of memory; set a lower --memory-limit'}")
        return 1 if isinstance(error, NumericalError) else _BAD_INPUT
    return 0


def _run(args: argparse.Namespace) -> None:
    from hmle.runtime.progress import show_progress
    from hmle.runtime.threads import num_threads

    if args.verbose:
        logging.basicConfig(format="%(relativeCreated)8.0f ms  %(message)s")
        logging.getLogger("hmle").setLevel(logging.DEBUG)
    progress = not (args.quiet or args.verbose)
    with _plain_warnings(), _interruptible(), show_progress(progress), num_threads(args.threads):
        args.run(args)
    sys.stdout.flush()


def _speak_utf8() -> None:
    """Windows gives a redirected stream a legacy code page, which has no ν and garbles names."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="backslashreplace")


def _say(message: str) -> None:
    print(f"hmle: {with_flags(message)}", file=sys.stderr)


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Show each warning once, as a sentence without its place in the source."""
    shown = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            _say(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", HmleWarning)
        warnings.showwarning = show
        yield


@contextmanager
def _interruptible() -> Iterator[None]:
    """End the block with KeyboardInterrupt after Ctrl-C or a batch system's SIGTERM, wherever it arrives."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []
    report = sys.unraisablehook

    def interrupt(number: int, _: Any) -> NoReturn:
        received.append(number)
        raise KeyboardInterrupt(number)

    def repeat(ignored: Any) -> None:
        # Python drops an exception in a finaliser or a C callback, and the compiler runs many of both.
        if received and ignored.exc_type is KeyboardInterrupt:
            threading.Timer(0.05, signal.raise_signal, received[:1]).start()
        else:
            report(ignored)

    heeded = [n for n in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(n) not in (signal.SIG_IGN, None)]
    before = {number: signal.signal(number, interrupt) for number in heeded}
    sys.unraisablehook = repeat
    try:
        yield
    except Exception as error:
        # numba turns an interrupt at the return of compiled code into a SystemError.
        if received:
            raise KeyboardInterrupt(received[0]) from error
        raise
    finally:
        sys.unraisablehook = report
        for number, handler in before.items():
            signal.signal(number, handler)
