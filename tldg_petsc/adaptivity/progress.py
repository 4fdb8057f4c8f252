"""What the sequence of the passes shows: whether the indicators can be trusted, and which errors will never fall."""

from collections.abc import Mapping

from ..diagnostics.space_error import SpaceError

# An error that stays within this factor for three passes is not converging. That of a flux at a corner where the
# boundary value jumps is constant, since the true flux is infinite. That of an unresolved layer grows at first.
_STALLED = 1.35
# A pass is expected to divide the error by at least this, once the error is small enough to be in its asymptotic range.
_EXPECTED_GAIN = 5
_ASYMPTOTIC = 0.1
# Each pass that gains less multiplies the indicators of pollution by this.
_SAFETY_GROWTH = 10


class Progress:
    """The errors of the passes so far.

    Attributes:
        safety_factor: the indicators of pollution are taken to understate the error by this factor.
    """

    def __init__(self, tol: float) -> None:
        self._tol = tol
        self._relative: list[SpaceError] = []
        self._absolute: list[Mapping[str, float]] = []
        self._stalled: set[str] = set()
        self.safety_factor = 1.0

    def note(self, relative: SpaceError, absolute: Mapping[str, float]) -> None:
        """Take the errors of another pass, with and without the division by the quantities' sizes."""
        self._relative.append(relative)
        self._absolute.append(absolute)
        for name, error in relative.items():
            recent = [own[name] for own in self._absolute[-3:]]
            if len(recent) == 3 and max(recent) < _STALLED * min(recent) and error.relative > self._tol:
                self._stalled.add(name)
        if len(self._relative) > 1:
            before, now = map(self.error_to_reduce, self._relative[-2:])
            self.safety_factor = (
                self.safety_factor * _SAFETY_GROWTH if before / _EXPECTED_GAIN < now < _ASYMPTOTIC else 1.0
            )

    def error_to_reduce(self, errors: SpaceError) -> float:
        """Return the largest of these errors, without those that have stalled."""
        return max((error.relative for name, error in errors.items() if name not in self._stalled), default=0.0)
