"""The options of splitting and of Benders decomposition."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from treekkt.decomposition.proximal import ProximalTerm
from treekkt.runtime.errors import InputError
from treekkt.solver_base.settings import MethodSettings


@dataclass(frozen=True, kw_only=True)
class SplittingSettings(MethodSettings):
    """The options of Douglas-Rachford splitting. :func:`solve` takes them as keywords, or this object as its method.

    Parameters
    ----------
    tolerance : float
    c : float
        Of the diagonal scaling of Pennanen and Kallio; 1 turns it off.
    penalty : float, optional
        A factor on the whole metric. By default it adapts, the columns are equilibrated, and the iterates restart.
    proximal_terms : dict, optional
        ``{stage: ProximalTerm}`` adds costs of your own.
    threads : int, optional
    """

    method = "splitting"
    default_iterations = 20_000

    tolerance: float = 1e-6
    c: float = 5.7
    penalty: float | None = None
    proximal_terms: Mapping[int, ProximalTerm] | None = None
    threads: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (0 < self.c < math.inf and (self.penalty is None or 0 < self.penalty < math.inf)):
            raise InputError("c and penalty must be positive and finite")


@dataclass(frozen=True, kw_only=True)
class BendersSettings(MethodSettings):
    """The options of nested Benders decomposition. :func:`solve` takes them as keywords, or this object as its method.

    Parameters
    ----------
    tolerance : float
        For the relative gap between the bounds.
    period_starts : sequence of int, optional
        The stages at which an ordinary tree is cut; by default wherever it branches.
    rho, final_rho : float
        States closer than this share of their range are thinned out, at the start and at the end.
    upper_bounds : bool
        On recombining trees, compute them from convex combinations of visited states.
    share_cuts : bool
        False gives each path its own master problems, for comparison.
    seed : int
        Of the sample of states that each pass visits.
    threads : int, optional
        The result does not depend on them.
    """

    method = "benders"
    default_iterations = 1000

    tolerance: float = 1e-6
    period_starts: Sequence[int] | None = None
    rho: float = 0.1
    final_rho: float = 0.0
    upper_bounds: bool = True
    share_cuts: bool = True
    seed: int = 0
    threads: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 <= self.final_rho <= self.rho <= 1:
            raise InputError(f"0 <= final_rho <= rho <= 1 is needed, not {self.final_rho} and {self.rho}")
