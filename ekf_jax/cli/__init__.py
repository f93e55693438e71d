"""The `ekf-jax` command. This file imports nothing slow, so that Ctrl-C works from the start."""

import argparse
import gc
import os
import sys
from collections.abc import Sequence

from ekf_jax._version import __version__
from ekf_jax.cli.interrupts import Interrupts


def _parser() -> argparse.ArgumentParser:
    from ekf_jax.cli import cache, check, fit, join, predict, study, threads

    parser = argparse.ArgumentParser(
        prog="ekf-jax", description="Parameter-free online logistic regression."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for command in (study, join, fit, predict, check):
        command.register(commands)
    for name in ("study", "fit", "predict"):
        cache.add_option(commands.choices[name])
        threads.add_option(commands.choices[name])
    return parser


def _run(arguments: argparse.Namespace, owns_the_process: bool) -> None:
    from ekf_jax.cli import cache, device, fit, predict, study, threads
    from ekf_jax.core.transfers import transfers_deliberately

    threads.apply(arguments, owns_the_process=owns_the_process)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")
    if owns_the_process and arguments.run is study.run:
        # Tracing makes millions of objects that stay alive, and each collection would visit them.
        gc.set_threshold(100_000)
    on_a_cpu = arguments.run in (fit.run, predict.run)
    with device.chosen(on_a_cpu, owns_the_process=owns_the_process), cache.in_use(arguments):
        transfers_deliberately(arguments.run)(arguments)
    sys.stdout.flush()
    if owns_the_process:
        gc.freeze()  # Nor need Python visit them again as it exits.


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status.

    Without `argv`, it is the whole process, and may end that at once.
    """
    interrupts = Interrupts(owns_the_process=argv is None)
    try:
        with interrupts:
            parser = _parser()
            interrupts.begin_work()
            _run(parser.parse_args(argv), argv is None)
    except KeyboardInterrupt:
        return interrupts.finish()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (OSError, ValueError, MemoryError) as error:
        named = isinstance(error, OSError) and error.filename
        cause = f"{error.filename2 or error.filename}: {error.strerror}" if named else error  # type: ignore[union-attr]
        print(f"ekf-jax: error: {cause}", file=sys.stderr)
        return 1
    return 0
