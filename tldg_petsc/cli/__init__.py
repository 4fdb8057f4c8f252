"""The `tldg` command. Each subcommand is a module with a `main(arguments)`, imported only when it is called."""

import logging
import os
import sys
import time
import traceback
from collections.abc import Sequence
from importlib import import_module

from ..errors import InputError, RunError
from ..runtime.startup import launched, prepare_process
from ..version import __version__

COMMANDS = {
    "run": "solve one problem; `tldg run -help` lists the options",
    "restart": "continue or extend a run",
    "fit": "fit a reach to a tracer curve, or any problem to measurements",
    "converge": "refine in space, time or both, and print errors and orders",
    "paper": "recompute the tables of Sun, Li and Zhao",
    "info": "say what a result holds and how it was made",
    "plot": "draw results",
    "export": "convert a result to VTKHDF or CSV",
    "examples": "list the shipped options files, or copy them out",
    "doctor": "check the installation",
}


class _Console(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            print(f"warning: {record.getMessage()}", file=sys.stderr, flush=True)
        else:
            print(record.getMessage(), flush=True)


def is_first() -> bool:
    """Whether this process speaks for the job, even before MPI has started."""
    return (launched() or (1, 0))[1] == 0


def main(arguments: Sequence[str] | None = None) -> int:
    command, *rest = list(sys.argv[1:] if arguments is None else arguments) or ["help"]
    prepare_process()
    log = logging.getLogger("tldg_petsc")
    log.handlers = [_Console()]
    log.propagate = False
    log.setLevel(logging.INFO)
    try:
        if command.lstrip("-") in ("h", "help"):
            print("usage: tldg COMMAND ...\n", *(f"  {name:10}{text}" for name, text in COMMANDS.items()), sep="\n")
        elif command.lstrip("-") == "version":
            print(f"tldg_petsc {__version__}")
        elif command in COMMANDS:
            return int(import_module(f".{command}", __name__).main(rest) or 0)
        else:
            raise InputError(f"'{command}' is not a command. Start with one of: {', '.join(COMMANDS)}.")
    except (InputError, RunError) as error:
        _report(str(error))
        return 2 if isinstance(error, InputError) else 1
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _abort("")
    except KeyboardInterrupt:
        return _abort("interrupted\n")
    except MemoryError:
        return _abort("error: out of memory. Use fewer cells, more nodes, or another -tldg_solver.\n")
    except Exception:
        return _abort(traceback.format_exc())
    return 0


def _report(message: str) -> None:
    """Print an error that all ranks share, before the launcher sees any of them exit."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is not None and mpi.COMM_WORLD.size > 1:
        if mpi.COMM_WORLD.rank == 0:
            print(f"error: {message}", file=sys.stderr, flush=True)
        mpi.COMM_WORLD.Barrier()
    elif is_first():
        print(f"error: {message}", file=sys.stderr, flush=True)
    else:
        time.sleep(2)  # without MPI there is no barrier


def _abort(message: str) -> int:
    """End all ranks over something that only this one may know of."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi and mpi.COMM_WORLD.rank:
        time.sleep(2)  # if rank 0 knows too, it speaks and this one is ended
    print(message, end="", file=sys.stderr, flush=True)
    if mpi and mpi.COMM_WORLD.size > 1:
        mpi.COMM_WORLD.Abort(1)
    return 1
