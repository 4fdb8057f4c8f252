"""Checks for what the error estimate of a nonlinear step cannot see, and the diagnosis of a blow-up."""

from collections.abc import Sequence

import numpy as np

from ...ldg.system import SystemOperator
from ...model.functions import AXES, Array
from ...runtime.parallel import MPI, WarnOnce, allreduce
from .species import SpeciesIntegrator

# A source changes suddenly if it departs from a straight line by this fraction of its largest value.
_SUDDEN = 0.1
# A species has vanished below `_LOST` times -tldg_atol, and has grown back above `_REGROWN` times it. Growth over those
# five decades would magnify an error of the size of the default tolerance to 10%.
_LOST = 1e-2
_REGROWN = 1e3
# If a step has collapsed, only a singularity explains a relative growth as large as this within it.
_RISING = 1e-6
# A blow-up must go on over thirty decades of u, or until its rate nears overflow. The factors lie so close together
# that the rate of exp(u) does so before it overflows.
_MAGNIFICATIONS = np.geomspace(1.25, 1e30, 300)
_NEAR_OVERFLOW = 1e60


class NonlinearChecks:
    """The checks of a nonlinear run. They evaluate the terms at trial states, and never change the solution."""

    def __init__(self, operator: SystemOperator, integrators: Sequence[SpeciesIntegrator]) -> None:
        self.operator = operator
        self.integrators = integrators
        self.state = integrators[0].state
        self.comm = operator.comm
        # For each species that has vanished but could grow back, this holds the start of the segment in which it did.
        self._lost: dict[int, float] = {}
        self._warn = WarnOnce(self.comm)

    def misses_zero(self, t: float, before: Array, after: Array) -> bool:
        """Return whether a step has taken a species through zero, past a sudden change in the sources there.

        Uptake like u / (K + u) looks constant until u is near K, so a step can leap to the far side of its pole.
        """
        changes_sign = before * after < 0
        if not self.operator.varying or not allreduce(self.comm, changes_sign.any(), MPI.LOR):
            return False
        least = np.array([[integrator.threshold(0.0)] for integrator in self.integrators])
        crossing = changes_sign & (np.abs(after) > least * self.operator.spaces[0].one)
        if not allreduce(self.comm, crossing.any(), MPI.LOR):
            return False
        fraction = np.where(crossing, before / (before - after), 1.0).min(axis=0)
        at_zero = np.where(crossing, 0.0, before + fraction * (after - before))
        context = self.operator.context(t, [integrator.scale.size for integrator in self.integrators])
        found = []
        concentrations = [self.operator.concentrations(states) for states in (before, at_zero, after)]
        for i, terms in self.operator.varying.items():
            first, middle, last = (np.nan_to_num(terms.loss(context, u)) for u in concentrations)
            curvature = np.abs(middle - first - fraction * (last - first)) - 4 * np.abs(last - first)
            matters = curvature > least[i] * self.integrators[i].memory_term.shift
            found.append([curvature.max(initial=0, where=matters), np.abs(last).max()])
        return any(curvature > _SUDDEN * largest for curvature, largest in allreduce(self.comm, found, MPI.MAX))

    def warn_of_regrowth(self) -> None:
        """Warn if a species has grown back from so far below -tldg_atol that its error was not controlled."""
        for i, (name, integrator) in enumerate(zip(self.operator.species, self.integrators)):
            size = integrator.scale.size
            if 0 < size < _LOST * integrator.atol and self._lost.get(i) != self.state.start:
                if (
                    integrator.stepping.atol is None
                    and allreduce(self.comm, self.operator.local[i, i].min(), MPI.MIN) < 0
                ):
                    self._lost[i] = self.state.start
            elif size > _REGROWN * integrator.atol and self._lost.get(i) == self.state.start:
                self._warn(
                    f"{name} had all but vanished, and has grown back by t = {self.state.t:.4g} from a remainder "
                    "that was not computed to the tolerance. Give -tldg_atol 0."
                )

    def runaway(self, t: float, suspects: str) -> str:
        """Return a description of the growth that has made the steps collapse at time t, if there is any."""
        scales = [integrator.scale for integrator in self.integrators]
        rising = np.array([scale.size == scale.largest > (1 + _RISING) * scale.size_before for scale in scales])
        sudden = _RISING * self.state.elapsed
        if not (rising.any() and self.state.h < sudden):
            return ""
        for i in np.flatnonzero(rising).tolist():
            if self._outgrows_every_bound(t, i, rising):
                value, place = self._peak(i)
                cure = f"limit the growth in {suspects}"
                if value < 0:
                    cure += "; or, if an undershoot at a front has run away, use more -tldg_cells"
                name = self.operator.species[i]
                return (
                    f"the solution blows up near {place}: {name} has reached {value:.3g}. If that is not meant, {cure}"
                )
        i = int(rising.argmax())
        if self.integrators[i].memory.time_scale(self.operator.local_rates[0], sudden) < sudden:
            value, place = self._peak(i)
            return (
                f"{self.operator.species[i]} has reached {value:.3g} near {place}, and grows faster than any step can "
                f"follow. Look for a pole in {suspects} at that value, or limit its growth"
            )
        return ""

    def _outgrows_every_bound(self, t: float, i: int, rising: Array) -> bool:
        """Return whether the growth of species i stays superlinear when the `rising` species are scaled far up.

        A source that saturates, or has a pole at a finite value, can also make the step collapse. It fails this test.
        So does one whose fuel runs out: a species that is falling goes on doing so in proportion, down to zero.
        """
        states = np.array([integrator.differences.u for integrator in self.integrators])
        values = states[i] / self.operator.spaces[i].one
        at_peak = np.sign(values) * (np.abs(values) == allreduce(self.comm, np.abs(values).max(), MPI.MAX))
        context = self.operator.context(t, [integrator.scale.size for integrator in self.integrators])

        increments = np.array([integrator.differences.last(1)[0] for integrator in self.integrators])
        at_node = allreduce(self.comm, [states @ np.abs(at_peak), increments @ np.abs(at_peak)])
        with np.errstate(all="ignore"):
            # These are the species' relative rates of change at the peak.
            rates = np.nan_to_num(at_node[1] / at_node[0], posinf=0.0, neginf=0.0)
            falls = np.nan_to_num(rates / rates[i]).clip(max=0)

        def growth(factor: float) -> float:
            factors = np.where(rising, factor, np.maximum(0, 1 + (factor - 1) * falls))
            with np.errstate(all="ignore"):
                image = self.operator.apply(context, factors[:, None] * states)[i]
            return -float(allreduce(self.comm, at_peak @ np.where(at_peak, image, 0.0))) / factor

        first = growth(1.0)
        last = first
        for factor in _MAGNIFICATIONS.tolist():
            before = last
            last = growth(factor)
            if not last > before > 0:
                return False
            if last > _NEAR_OVERFLOW * first:
                break
        return True

    def _peak(self, i: int) -> tuple[float, str]:
        """Return the value of species i that is largest in magnitude, and its place as text."""
        values = self.integrators[i].concentration / self.operator.spaces[i].one
        node = np.abs(values).argmax()
        place = ", ".join(f"{name} = {x[node]:.4g}" for name, x in self.operator.nodes.items() if name in AXES)
        _, value, place = max(self.comm.allgather((abs(values[node]), float(values[node]), place)))
        return value, place
