"""Where an adaptive run stands, in a few numbers."""

from dataclasses import dataclass


@dataclass
class IntegratorState:
    """Times count from `start`, so that the steps just after a late switch can be short."""

    start: float = 0.0  # of this segment
    elapsed: float = 0.0
    time_to_output: float = 0.0  # when u is first needed in this segment
    level: int = 0  # the next to be given

    h: float = 0.0
    order: int = 1
    error: float = 0.0  # of the last try, over what is allowed
    equal_steps: int = 0  # steps since the last change
    sampling: bool = False  # whether the data have proved too rough to follow

    steps: int = 0
    rejections: int = 0
    rebuilds: int = 0
    solves: int = 0
    iterations: int = 0  # since the last level
    vectors: int = 0  # the most held
    longest_step: float = 0.0  # the longest step of this segment
    steps_when_longest: int = 0  # the steps taken when it began

    @property
    def t(self) -> float:
        return self.start + self.elapsed


@dataclass
class ErrorScale:
    """What the errors of one integrator are measured against."""

    size: float = 0.0
    size_before: float = 0.0
    largest: float = 0.0
    expected: float = 0.0  # a size that it will have by the time when it is needed
    delay: float = 0.0  # of its quickest zone, while the spectrum ignores the first short steps; then 0
    allowed: float = 0.0  # the difference that measures a step's error, relative to the size
    undamped_fraction: float = 1.0  # the share of that error which piles up
