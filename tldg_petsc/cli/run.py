"""The subcommand `tldg run OPTIONS...`, which solves one problem. Its help comes from `options.reference`."""

import time
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from ..options.resolve import resolve
from ..runtime.signals import listen_for_stop
from . import is_root, launch

if TYPE_CHECKING:
    from ..job import Job


def main(arguments: Sequence[str]) -> None:
    if launch.wants_help(arguments):
        from ..options.reference import help_text

        if is_root():
            print(help_text())
        return
    began = time.monotonic()
    stop = listen_for_stop()
    entries = launch.read_options(arguments)
    settings = launch.read_once(lambda: resolve(entries))
    launch.start(settings, settings.output.quiet)
    from ..job import Job
    from ..planning import plan, working_ranks
    from ..runtime.parallel import cleanup_stack

    choice = plan(entries, settings, launch.world(), stop, began)
    search_seconds = time.monotonic() - began if choice.errors else 0.0
    with working_ranks(choice.settings, launch.world()) as comm:
        if comm:
            with cleanup_stack(comm) as cleanup:
                execute(Job(choice.settings, comm, cleanup, space_error=choice.errors), began, stop, search_seconds)


def execute(job: "Job", began: float, stop: Callable[[], bool], search_seconds: float = 0.0) -> None:
    """Run a job until it ends or `stop()` is true, and print its summaries and its progress.

    The command `began` at this reading of the monotonic clock, from which the set-up time and the wall time count.
    The first `search_seconds` of that went on choosing the cells.
    """
    from .report import ProgressDisplay, closing_summary, opening_summary

    job.began = began
    opening_summary(job)
    ready = time.monotonic()
    with ProgressDisplay(job) as display:
        for _ in job.levels(stop, on_meeting=display.update):
            pass
    stepping_seconds = time.monotonic() - ready - job.resolution.seconds
    closing_summary(job, display.first_step, search_seconds, ready - began - search_seconds, stepping_seconds)
    launch.warn_of_unused(job.settings)
