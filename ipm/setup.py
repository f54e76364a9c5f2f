"""Setting the method up on a form: its scaling, its weights, its KKT solver and its first point."""

from dataclasses import dataclass, field

from treekkt.formats.matrices.matrix_market import write_kkt
from treekkt.ipm.algorithm import InteriorPoint
from treekkt.ipm.data import Data
from treekkt.ipm.forms import Form
from treekkt.ipm.kkt_solvers import SolverMaker, make_solver, with_values
from treekkt.ipm.reuse import Reuse
from treekkt.ipm.settings import IPMSettings, use_of
from treekkt.ipm.start import Guess
from treekkt.ipm.weights import adopt_levels, needs_levels
from treekkt.model.equivalent import Equivalent
from treekkt.model.kkt import KKT
from treekkt.planning.planner import levels_for_barrier
from treekkt.solver_base.communicator import Communicator
from treekkt.solver_base.monitor import Monitor


@dataclass
class Setup:
    """What all runs of one solve have in common."""

    settings: IPMSettings
    monitor: Monitor
    comm: Communicator = field(default_factory=Communicator)
    make: SolverMaker = make_solver
    reuse: Reuse = field(default_factory=Reuse)

    def data(self, equivalent: Equivalent) -> Data:
        """Return the scaled problem, with the weights of its barrier."""
        clock = self.monitor.clock
        threads = use_of(self.settings).threads
        data = Data(equivalent, self.comm, threads, clock, self.reuse.scaled_like(equivalent))
        self.reuse.keep_scaled(data)
        if self.comm.size == 1 and needs_levels(data):
            with clock("ordering"):
                if (levels := levels_for_barrier(self.reuse.survey_of(data, self.settings))) is not None:
                    adopt_levels(data, levels)
        return data

    def method(self, equivalent: Equivalent, guess: Guess | None = None, spread: float = 1.0) -> InteriorPoint:
        """Return a run on any problem, at its starting point."""
        data = self.data(equivalent)
        algebra = self.reuse.algebra_for(data, self.settings, self.make)
        with self.monitor.clock("the starting point"):
            return InteriorPoint(data, algebra, self.settings, guess, spread)

    def start(self, form: Form, guess: Guess | None = None, spread: float = 1.0) -> InteriorPoint:
        """Return a run on the user's problem, which reports its plan. The `guess` is for its compact form."""
        # One with slacks comes from coarser problems, with which presolve is off.
        if guess is not None and (guess.slack is None or self.settings.form != "compact"):
            guess = Guess(*form.projected(guess.x, guess.y))
        method = self.method(form.equivalent, guess, spread)
        if (report := method.algebra.report) and report not in self.monitor.notes:
            self.monitor.notes.append(report)
        method.after_factor = lambda: self._save_kkt(method)
        return method

    def _save_kkt(self, method: InteriorPoint) -> None:
        if (stem := (self.settings.save_kkt or {}).get(self.monitor.iterations)) is not None:
            kkt = method.data.kkt
            stem = str(stem).removesuffix(".mtx")
            matrix = with_values(kkt.matrix, method.newton.values, method.newton.diagonal)
            write_kkt(KKT(matrix, kkt.structure), f"{stem}.mtx", f"{stem}.labels.csv")
