"""tldg run OPTIONS..."""

import time
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from ..options.resolve import resolve
from ..runtime.signals import listen_for_stop
from . import is_first, launch

if TYPE_CHECKING:
    from ..job import Job


def main(arguments: Sequence[str]) -> None:
    if launch.wants_help(arguments):
        from ..options.reference import help_text

        if is_first():
            print(help_text())
        return
    began = time.monotonic()
    stop = listen_for_stop()
    entries = launch.read_options(arguments)
    settings = launch.read_once(lambda: resolve(entries))
    launch.start(settings, settings.output.quiet)
    from ..job import Job
    from ..runtime.parallel import cleanup_stack

    with cleanup_stack(launch.world()) as cleanup:
        execute(Job(settings, launch.world(), cleanup), began, stop)


def execute(job: "Job", began: float, stop: Callable[[], bool]) -> None:
    from .report import Progress, closing_summary, opening_summary

    job.began = began
    opening_summary(job)
    ready = time.monotonic()
    with Progress(job) as progress:
        for _ in job.levels(stop, progress):
            pass
    closing_summary(job, progress.first, ready - began, time.monotonic() - ready)
    launch.warn_of_unused(job.settings)
