"""Measuring under several numberings of one matrix. Orderings break ties by number, so their fill depends on it."""

import statistics
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from treekkt.comparison.table import ComparisonRow
from treekkt.graph.adjacency import as_square
from treekkt.model.kkt import KKT
from treekkt.model.structure import part_of
from treekkt.ordering.interface import as_target, known_columns
from treekkt.runtime.arrays import invert
from treekkt.runtime.checks import is_pattern
from treekkt.runtime.symmetry import both_triangles
from treekkt.studies.rows import COUNTS, VARYING, StudyRow


def shuffled(kkt: Any, seed: Sequence[int]) -> Any:
    """Return a matrix, with its labels if it has any, under a random numbering.

    The columns are shuffled among themselves, and so are the rows, as another modelling tool might number them.
    """
    matrix = as_square(kkt)
    is_column = known_columns(as_target(kkt))
    blocks = np.zeros(matrix.shape[0], bool) if is_column is None else is_column
    random = np.random.default_rng(seed)
    order = np.arange(blocks.size)
    for block in (blocks, ~blocks):
        order[block] = random.permutation(order[block])
    entries = both_triangles(matrix.tocoo())
    position = invert(order)
    matrix = sp.csc_array((entries.data, (position[entries.row], position[entries.col])), matrix.shape)
    if is_pattern(kkt.matrix if isinstance(kkt, KKT) else kkt):
        matrix = matrix.astype(bool)
    if not isinstance(kkt, KKT):
        return matrix
    scenario = None if kkt.structure.scenario is None else kkt.structure.scenario[order]
    return KKT(matrix, replace(part_of(kkt.structure, order), scenario=scenario, aligned=False))


def median_row(rows: Sequence[ComparisonRow]) -> StudyRow:
    """Return the median and the range of each figure that all rows have. A count is rounded."""
    medians: dict[str, Any] = dict.fromkeys(VARYING)
    ranges = {}
    for name in VARYING:
        values = [getattr(row, name) for row in rows]
        if None not in values:
            median = statistics.median(values)
            medians[name] = round(median) if name in COUNTS else median
            ranges[name] = min(values), max(values)
    # A note on why a numbering has no times must not get lost.
    noted = min(rows, key=lambda row: row.factor_seconds is not None)
    return StudyRow(**(vars(noted) | medians), shuffles=len(rows), ranges=ranges)
