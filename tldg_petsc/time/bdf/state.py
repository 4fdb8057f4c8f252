"""The numbers that say where an adaptive run stands. `schema.py` lists those that a checkpoint stores."""

from dataclasses import dataclass


@dataclass
class IntegratorState:
    """The time, the step and the counts of work, which all species share.

    Time counts from the start of the segment, so that the steps just after a late jump can be far shorter than the
    rounding error in t.
    """

    segment: int = 0  # This is the number of the present segment, which runs from `start` to `end`.
    start: float = 0.0
    end: float = 0.0
    elapsed: float = 0.0
    time_to_output: float = 0.0  # This is the time from the start to the first output, at which u must be accurate.
    level: int = 0  # This is the number of the next level to be yielded.

    h: float = 0.0
    order: int = 1
    error: float = 0.0  # This is the error of the last try, as a multiple of what is allowed.
    equal_steps: int = 0  # This many steps have been taken since h or the order last changed.
    sampling: bool = False  # This is set once the data have proved too rough to follow. See `collapse.py`.

    steps: int = 0
    rejections: int = 0
    rebuilds: int = 0  # This counts the times that the solver was given a new matrix.
    solves: int = 0
    iterations: int = 0  # These are the Krylov iterations since the last level.
    vectors: int = 0  # This is the largest number of vectors that were held at once.
    longest_step: float = 0.0  # This is the longest of this segment.
    steps_when_longest: int = 0  # This many steps had been taken when the step grew to that length.

    @property
    def t(self) -> float:
        return self.start + self.elapsed

    @property
    def time_left(self) -> float:
        """Return the time to the end of the segment, or 0 if that is only a rounding error."""
        left = self.end - self.start - self.elapsed
        return left if left > 1e-15 * self.end else 0.0


@dataclass
class ErrorScale:
    """The sizes against which the errors of one species are measured. A size is the maximum norm over the nodes."""

    size: float = 0.0  # This is the size after the last step.
    size_before: float = 0.0  # This is the size before the last step.
    largest: float = 0.0
    expected: float = 0.0  # The species will have at least this size by the segment's first output.
    # Early in a segment, the parts of the memory that relax in less than this time count as instantaneous. Later, it
    # is 0, and the step decides which parts do.
    delay: float = 0.0
    allowed: float = 0.0  # The backward difference that measures a step's error may be this fraction of the size.
    undamped_fraction: float = 1.0  # This fraction of a step's error accumulates, and the later steps damp the rest.
