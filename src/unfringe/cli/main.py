"""The `unfringe` command."""

import gc
import os
import signal
import sys

from cyclopts import App, CycloptsError, Parameter

from unfringe.cli import compare, demo, fit, flux, image, info, predict, reproduce, simulate
from unfringe.cli.terminal import say
from unfringe.model.errors import UnfringeError
from unfringe.model.version import __version__

app = App(
    name="unfringe",
    help="Images from radio and optical interferometers and sensor arrays. Try 'unfringe demo'.",
    version=__version__,
    default_parameter=Parameter(negative=()),
    help_format="plaintext",
    result_action="return_value",
)
_COMMANDS = (demo, info, image, fit, flux, simulate, compare, predict, reproduce)
for order, module in enumerate(_COMMANDS):
    app.command(getattr(module, module.__name__.rpartition(".")[2]), sort_key=order)


def run(arguments: list[str]) -> int:
    """Run one command; returns the exit status."""
    try:
        return app(arguments, exit_on_error=False, print_error=False) or 0
    except CycloptsError as error:
        message, status = f"{error} See 'unfringe --help'.", 2
    except UnfringeError as error:
        message, status = str(error), 1
    except MemoryError:
        message, status = "out of memory; lower --size, or select less data", 1
    except KeyboardInterrupt:
        message, status = "interrupted", 130
    say("unfringe: " + "".join(c if c.isprintable() else " " for c in message), error=True)
    return status


def main() -> None:
    """The entry point."""
    for stream in (sys.stdout, sys.stderr):  # χ² and µas must not break a legacy terminal
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    # Idle BLAS threads spin from the moment that they are loaded, and every method limits them.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
    # The libraries make a million lasting objects, which the collector would walk again and again.
    # A short run ends before its first walk.
    gc.set_threshold(700_000, 20)
    gc.callbacks.append(lambda *_: gc.set_threshold(100_000, 20))
    # A batch system's SIGTERM unwinds like any exit, so that no scratch file is left.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    status = run(sys.argv[1:])
    gc.freeze()  # and once more on the way out
    sys.exit(status)
