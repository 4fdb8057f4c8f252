"""A KSP with the user's options and our preconditioners, kept up to date with a matrix that changes."""

import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from ..errors import InputError
from ..model.settings import Settings
from ..runtime.parallel import Comm, PETSc, petsc_errors
from .interface import Preconditioner, Setup, System
from .options import only, temporary_options, unused, warn_of
from .preconditioners.choice import choose


class Krylov:
    """The KSP. The user's options are put into PETSc's database only while it reads them, so that runs stay apart."""

    def __init__(self, comm: Comm, settings: Settings, guess: str, cleanup: ExitStack) -> None:
        """Iterations start from the `guess`, which is "given" in x, made from "earlier" solutions, or "zero"."""
        self.comm = comm
        self.settings = settings
        self.guess = guess
        self._options = only(settings.petsc)
        self._built = cleanup.enter_context(ExitStack())
        self._preconditioner: Preconditioner | None = None
        self._unread: list[str] | None = None
        self._checked = False
        self.late: list[str] = []  # PETSc reads these options anew at each solve.

    @contextmanager
    def setting_up(self) -> Iterator[None]:
        """Give PETSc the options for the duration of the block, and turn its errors into a refusal of them."""
        with (
            petsc_errors(self.comm, lambda said: _refusal(said, self.settings.petsc)),
            temporary_options(self._options, True) as own,
        ):
            yield
            if not self._checked:
                self._unread = unused(own if self._unread is None else self._unread)
                self.late = [name for name in self._unread if name not in self.settings.may_go_unused]

    @contextmanager
    def solving(self) -> Iterator[None]:
        """Give PETSc the `late` options for a solve, and warn of those that the first solve does not read either."""
        with temporary_options(self._options, True):
            yield
            never = [] if self._checked else unused(self.late)
        warn_of(self.comm, never)
        self.late = [name for name in self.late if name not in never]
        self._checked = True

    def update(self, system: System, tolerance: float, adopt: Callable[[Any], None] = lambda ksp: None) -> None:
        """Make the KSP solve this system to the relative `tolerance`. Any new KSP is handed to `adopt`.

        The kind of preconditioner is chosen for the first matrix, and is kept as long as the shift is one number.
        """
        with self.setting_up():
            known = self._preconditioner
            if known and known.update(system):
                self.set_tolerance(tolerance)
                with temporary_options(self._defaults, False):
                    self._set_up()
            elif known and not np.ndim(system.shift):
                self._build(type(known)(system), system, tolerance, adopt)
            else:  # How far the shift is from uniform changes with the step, and so does the best choice.
                self._build(choose(system, self.settings.solver), system, tolerance, adopt)

    def set_tolerance(self, tolerance: float) -> None:
        """Solve to this relative tolerance from now on, unless the user has given one."""
        if "ksp_rtol" not in self.settings.petsc:
            self.ksp.setTolerances(rtol=tolerance)

    def _build(
        self, preconditioner: Preconditioner, system: System, tolerance: float, adopt: Callable[[Any], None]
    ) -> None:
        self._built.close()
        self._preconditioner = preconditioner
        self.ksp = PETSc.KSP().create(self.comm)
        self._built.callback(self.ksp.destroy)
        self.ksp.setOperators(system.matrix if preconditioner.needs_entries else system.operator.action)
        setup = preconditioner.set_up(self.ksp.getPC(), self._built)
        self._defaults = _defaults(setup, system.space.symmetric, tolerance, self.guess)
        with temporary_options(self._defaults, False):
            self.ksp.setFromOptions()
            adopt(self.ksp)
            self._set_up()
        self.name = setup.name
        self.iterative = self.ksp.getType() != "preonly"

    def _set_up(self) -> None:
        self.ksp.setUp()
        self.ksp.setUpOnBlocks()

    def failure(self) -> str:
        """Return why the last solve failed, and what to try."""
        reason = reason_of(self.ksp.getConvergedReason(), PETSc.KSP.ConvergedReason)
        return (
            f"failed with {reason} after {self.ksp.getIterationNumber()} iterations ({self.ksp.getType()}, "
            f"{self.name}). Try -tldg_solver direct, or other -ksp_ and -pc_ options."
        )


def reason_of(code: int, reasons: type) -> str:
    """Return the name of one of PETSc's codes for why a solver stopped."""
    return next((name for name, value in vars(reasons).items() if value == code and name.isupper()), str(code))


def _defaults(setup: Setup, symmetric: bool, tolerance: float, guess: str) -> dict[str, str]:
    """Return the preconditioner's options, together with those of the Krylov method that suits it."""
    defaults = dict(setup.defaults)
    krylov = "cg" if symmetric else "gmres"
    defaults.setdefault("ksp_type", "preonly" if setup.exact else krylov)
    if PETSc.Options().getString("ksp_type", defaults["ksp_type"]) == "preonly":
        return defaults
    defaults |= {"ksp_rtol": repr(tolerance), "ksp_max_it": "5000"}
    if guess == "given":
        # A poor guess must not count as divergence.
        defaults |= {"ksp_initial_guess_nonzero": "true", "ksp_divtol": "1e100"}
    # Fischer's method starts from the best guess in the span of 24 or 16 earlier solutions.
    elif guess == "earlier" and not setup.exact:
        defaults |= {"ksp_guess_type": "fischer", "ksp_guess_fischer_model": "2,24" if symmetric else "1,16"}
    return defaults


def _refusal(said: str, options: dict[str, Any]) -> InputError:
    """Return the error for options that PETSc objects to. PETSc rarely names an option, but it quotes the value."""
    quoted = [k for k, v in options.items() if len(v) > 1 and re.search(rf"(?<!\w){re.escape(v)}(?!\w)", said)]
    culprits = " ".join(f"-{name} {options[name]}" for name in quoted or options) or "the default solver"
    return InputError(f"PETSc cannot use {culprits}: {said.rstrip('.')}. Correct it, or choose another -tldg_solver.")
