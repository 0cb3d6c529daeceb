"""The entry point: parse the arguments, run one command, and turn failures into exit codes."""

import argparse
import atexit
import contextlib
import gc
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

import otsos
from otsos._backend.cache import cache_settings
from otsos._backend.interrupts import heeding_interrupts
from otsos._cli import blocks, compare, demo, extend, fit, plot, predict, report, summary
from otsos._cli.console import plain_warnings, tell
from otsos._cli.flags import as_flags
from otsos._cli.options import UsageError, Values, add_options, as_flag, nearest

# Each module has HELP, USAGE, EXAMPLES, OPTIONS, and run(values), which returns a Report.
_COMMANDS = {
    "demo": demo,
    "fit": fit,
    "predict": predict,
    "summary": summary,
    "plot": plot,
    "report": report,
    "compare": compare,
    "extend": extend,
    "blocks": blocks,
}
_FAILED, _INTERRUPTED, _PIPE_CLOSED = 2, 130, 141


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see {self.prog} --help)")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit code."""
    values: Values = {"usable": set()}
    try:
        values = _parse(sys.argv[1:] if argv is None else argv)
        if "jax" not in sys.modules:  # Otherwise the process belongs to a program that called us.
            _keep_compiled_code()
            _collect_seldom()
        with plain_warnings(values), heeding_interrupts():
            result = _COMMANDS[values["command"]].run(values)
            result.show(as_json=values.get("json", False))
    except KeyboardInterrupt as interrupt:
        tell("; ".join(["interrupted", *getattr(interrupt, "__notes__", [])]), kind="stopped")
        return _INTERRUPTED
    except BrokenPipeError:
        # Python flushes once more at exit, which must not fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except (ValueError, TypeError, OSError, MemoryError) as error:
        if values.get("traceback"):
            raise
        message = str(error) or type(error).__name__
        tell(message if isinstance(error, UsageError) else as_flags(message, values), kind="error")
        return _FAILED
    return _FAILED if result.failed else 0


def _parse(argv: Sequence[str]) -> Values:
    """Return only what the user gave, so that files and the library supply the rest."""
    parser = _Parser(
        prog="otsos",
        description="Bayesian regression of directions on directions.",
        epilog="Start with `otsos demo`. Each command has its own --help.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"otsos {otsos.__version__}")
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, command in _COMMANDS.items():
        subparser = subparsers.add_parser(
            name,
            help=command.HELP,
            description=command.__doc__,
            epilog="\n  ".join(["examples:", *command.EXAMPLES]),
            prog=f"otsos {name}",
            usage=f"otsos {name} {command.USAGE}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            argument_default=argparse.SUPPRESS,
            allow_abbrev=False,
        )
        subparser.add_argument("--json", action="store_true", help="print the result as JSON")
        subparser.add_argument("--traceback", action="store_true", help="show where an error arose")
        add_options(subparser, command.OPTIONS)
    namespace, unknown = parser.parse_known_args(argv or ["--help"])
    groups = _COMMANDS[namespace.command].OPTIONS.values()
    usable = [option.name for group in groups for option in group if not option.positional]
    if unknown:
        flags = map(as_flag, ["json", *usable])
        word = next((word for word in unknown if word.startswith("-")), unknown[0]).split("=")[0]
        hint = nearest(word, flags) if word.startswith("-") else ""
        subparsers.choices[namespace.command].error(f"unexpected argument {word!r}{hint}")
    return vars(namespace) | {"usable": set(usable)}


def _keep_compiled_code() -> None:
    """Leave the settings where JAX will read them, since importing it would delay any error."""
    with contextlib.suppress(OSError):  # A command works without a cache.
        settings = cache_settings(None, os.environ.get("JAX_COMPILATION_CACHE_DIR"))
        os.environ.update({name.upper(): str(value) for name, value in settings.items()})


def _collect_seldom() -> None:
    """Imports and tracing make millions of objects that last. Each collection scans them all."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
