"""Stages in the two forms of Steinbach's tree-sparse problems: implicit and explicit dynamics.

Every array may have the stage's nodes as a first axis.
"""

import numpy as np
from numpy.typing import ArrayLike

from treekkt.model.stages import Stage
from treekkt.runtime.arrays import Array
from treekkt.runtime.checks import as_floats
from treekkt.runtime.errors import InputError

Bounds = tuple[ArrayLike, ArrayLike]


def implicit_stage(
    P: ArrayLike,
    G: ArrayLike | None = None,
    h: ArrayLike = 0.0,
    *,
    H: ArrayLike | None = None,
    f: ArrayLike = 0.0,
    F: ArrayLike | None = None,
    Fx: ArrayLike | None = None,
    ex: ArrayLike = 0.0,
    Fr: ArrayLike | None = None,
    ranges: Bounds = (-np.inf, np.inf),
    bounds: Bounds = (-np.inf, np.inf),
) -> Stage:
    """Return a stage with the dynamics ``G x_parent + h = P x`` and the cost ``x' H x / 2 + f' x``.

    Every array may have the stage's nodes as a first axis.

    Parameters
    ----------
    P, G, h : array
        The dynamics. The first stage has no G.
    H, f : array
        The cost.
    F : array, optional
        The stage's part of the global rows.
    Fx, ex : array, optional
        The local equalities ``Fx x + ex = 0``.
    Fr, ranges : array and pair of arrays, optional
        The rows ``Fr x``, and their lower and upper bounds.
    bounds : pair of arrays
        Of x.

    Returns
    -------
    Stage
        For :meth:`Problem.from_stages`.

    Raises
    ------
    InputError
        If the shapes do not fit together.
    """
    own = _matrix(P, "P")
    height, width = own.shape[-2:]
    local, ranged = (_matrix(block, name, (0, width)) for block, name in ((Fx, "Fx"), (Fr, "Fr")))
    equal = [_vector(h, height, "h"), -_vector(ex, local.shape[-2], "ex")]
    row_lower, row_upper = (_join([*equal, _vector(side, ranged.shape[-2], "ranges")], 1, -1) for side in ranges)
    ancestors = {}
    if G is not None:
        back = _matrix(G, "G")
        ancestors[1] = _join([-back, np.zeros((local.shape[-2] + ranged.shape[-2], back.shape[-1]))], 2, -2)
    return Stage(
        matrix=_join([own, local, ranged], 2, -2),
        ancestors=ancestors,
        cost=f,
        lower=bounds[0],
        upper=bounds[1],
        row_lower=row_lower,
        row_upper=row_upper,
        hessian=H,
        global_matrix=F,
    )


def explicit_stage(
    E: ArrayLike,
    G: ArrayLike | None = None,
    h: ArrayLike = 0.0,
    *,
    H: ArrayLike | None = None,
    K: ArrayLike | None = None,
    J: ArrayLike | None = None,
    f: ArrayLike = 0.0,
    d: ArrayLike = 0.0,
    F: ArrayLike | None = None,
    D: ArrayLike | None = None,
    state_bounds: Bounds = (-np.inf, np.inf),
    control_bounds: Bounds = (-np.inf, np.inf),
    parent_controls: int | None = None,
) -> Stage:
    """Return a stage with the columns (x, u) and the dynamics ``x = G x_parent + E u + h``.

    Every array may have the stage's nodes as a first axis.

    Parameters
    ----------
    E, G, h : array
        The dynamics. The first stage has no G.
    H, K, J, f, d : array
        The cost ``x' H x / 2 + u' K u / 2 + u' J x_parent + f' x + d' u``.
    F, D : array, optional
        The stage's part ``F x + D u`` of the global rows.
    state_bounds, control_bounds : pair of arrays
    parent_controls : int, optional
        The length of the parent's u, if that differs from this stage's.

    Returns
    -------
    Stage
        For :meth:`Problem.from_stages`.

    Raises
    ------
    InputError
        If the shapes do not fit together.
    """
    steer = _matrix(E, "E")
    n, m = steer.shape[-2:]

    def pair(state: ArrayLike, control: ArrayLike, what: str) -> Array:
        return _join([_vector(state, n, what), _vector(control, m, what)], 1, -1)

    def on_parent(block: Array) -> Array:
        return _join([block, np.zeros((block.shape[-2], m if parent_controls is None else parent_controls))], 2, -1)

    upper = (_matrix(H, "H", (n, n)), np.zeros((n, m)))
    lower = (np.zeros((m, n)), _matrix(K, "K", (m, m)))
    count = max((_matrix(block, "F and D").shape[-2] for block in (F, D) if block is not None), default=0)
    crossing = None if J is None else _matrix(J, "J")
    return Stage(
        matrix=_join([np.eye(n), -steer], 2, -1),
        ancestors={} if G is None else {1: on_parent(-_matrix(G, "G"))},
        cost=pair(f, d, "f and d"),
        lower=pair(state_bounds[0], control_bounds[0], "the bounds"),
        upper=pair(state_bounds[1], control_bounds[1], "the bounds"),
        row_lower=h,
        row_upper=h,
        hessian=_join([_join(list(upper), 2, -1), _join(list(lower), 2, -1)], 2, -2),
        ancestor_hessians={}
        if crossing is None
        else {1: on_parent(_join([np.zeros((n, crossing.shape[-1])), crossing], 2, -2))},
        global_matrix=_join([_matrix(F, "F", (count, n)), _matrix(D, "D", (count, m))], 2, -1) if count else None,
    )


def _matrix(given: ArrayLike | None, what: str, absent: tuple[int, int] = (0, 0)) -> Array:
    array = np.zeros(absent) if given is None else as_floats(given, what)
    if array.ndim not in (2, 3):
        raise InputError(f"{what} must be a matrix, or one per node, not of shape {array.shape}")
    return array


def _vector(given: ArrayLike, size: int, what: str) -> Array:
    array = as_floats(given, what)
    if array.ndim and array.shape[-1] != size:
        raise InputError(f"{what} has {array.shape[-1]} entries where {size} are needed")
    return array if array.ndim else np.full(size, array)


def _join(blocks: list[Array], axes: int, along: int) -> Array:
    """Concatenate blocks of `axes` dimensions, of which some are given per node."""
    try:
        nodes = np.broadcast_shapes(*(block.shape[:-axes] for block in blocks))
        return np.concatenate([np.broadcast_to(block, nodes + block.shape[-axes:]) for block in blocks], along)
    except ValueError:
        raise InputError(f"blocks of the shapes {[block.shape for block in blocks]} do not fit together") from None
