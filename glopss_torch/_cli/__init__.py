"""The `glopss` command. Nothing heavy is imported until a command runs."""

import os
import re
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from .._core.extras import MissingExtraError
from .parser import make_parser

said: list[str] = []  # by the command that is running, for its page


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    said.clear()
    try:
        if arguments[:1] == ["train"]:  # LightningCLI parses its own options
            import_module("glopss_torch._cli.train").train(arguments[1:])
            return 0
        options = make_parser().parse_args(arguments)
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            return import_module(f"{__name__}.{options.command}").run(options)
    except BrokenPipeError:  # such as `glopss learn ... | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except OSError as error:
        if error.filename:
            say(f"glopss: {error.filename}: {error.strerror}")
        else:
            say(f"glopss: {error}")
    except (ValueError, MemoryError, MissingExtraError) as error:
        say(f"glopss: {error}")
    except KeyboardInterrupt:
        return 130
    return 1


def say(message: str) -> None:
    """Print one line to standard error, with each `option` of the library as its flag."""
    flagged = re.sub(r"`(\w+)`", lambda name: "--" + name[1].replace("_", "-"), message)
    said.append(flagged.replace("\n", " "))
    print(said[-1], file=sys.stderr)
