"""The two exceptions that the package raises on purpose.

In a parallel run, all the ranks raise them together (see `runtime.parallel.collective_errors`).
"""


class InputError(ValueError):
    """The options or files given cannot be used. The message says which one is at fault, and how to mend it."""


class RunError(RuntimeError):
    """A run that had started could not go on."""
