"""Finds the commands, runs one, and turns what users can get wrong into one message and exit code 2."""

import argparse
import importlib
import io
import os
import pkgutil
import sys
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from ..errors import CredalError, CredalWarning
from . import commands

BAD_INPUT = 2
CRASHED = 70
INTERRUPTED = 130
_BROKEN_PIPE = 141


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        hint = "; files go before the options" if "required: NET" in message else ""
        self.exit(BAD_INPUT, f"{self.prog}: error: {message}{hint} (see `{self.prog} --help`)\n")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(f"jaxcredal {version('jaxcredal')}")
        parser.exit()


def build_parser() -> argparse.ArgumentParser:
    """The parser of every command."""
    parser = _Parser(prog="jaxcredal", description="Guaranteed probability bounds for credal Bayesian networks.")
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    choices = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for found in pkgutil.iter_modules(commands.__path__):
        module = importlib.import_module(f"{commands.__name__}.{found.name}")
        command = choices.add_parser(found.name, help=module.SUMMARY, description=module.__doc__, allow_abbrev=False)
        module.add_arguments(command)
        command.usage = _usage(command)
        command.set_defaults(run=module.run)
    return parser


def _usage(command: argparse.ArgumentParser) -> str:
    """With the files first. argparse would put them last, where `--event` takes them for conditions."""
    files = [action for action in command._actions if not action.option_strings]
    names = [f"[{action.metavar}]" if action.nargs == "?" else action.metavar for action in files]
    return " ".join(map(str, ["%(prog)s", *names, "[options]"]))


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line; returns the exit code."""
    try:
        return _run(argv)
    except CredalError as error:
        print(f"jaxcredal: error: {error}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("jaxcredal: interrupted", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Or Python complains again on exit.
        return _BROKEN_PIPE
    except Exception:
        # Python's own exit code would be 1, which `certify` keeps for a claim that is refuted.
        traceback.print_exc()
        print("jaxcredal: failed unexpectedly; this is no verdict", file=sys.stderr)
        return CRASHED


def _run(argv: Sequence[str] | None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    arguments = build_parser().parse_args(words, argparse.Namespace(words=words))
    if argv is None:
        _prepare_process()
    with warnings.catch_warnings():
        warnings.simplefilter("always", CredalWarning)
        warnings.showwarning = _show_warning
        code: int = arguments.run(arguments)
    sys.stdout.flush()
    return code


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"jaxcredal: warning: {message}", file=sys.stderr)


def _prepare_process() -> None:
    """Settings that only a process of our own may make."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A name may not fit the terminal's encoding.
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxcredal"
            cache.mkdir(parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return  # Without a cache each run compiles again, which is only slower.
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(cache)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
