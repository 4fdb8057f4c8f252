"""The two ways to fail. In a parallel run every rank raises them together (see `parallel.together`)."""


class InputError(ValueError):
    """The options or files given cannot be used. The message names the culprit and the cure."""


class RunError(RuntimeError):
    """A run that had started could not go on."""
