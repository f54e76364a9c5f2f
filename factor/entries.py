"""Where the entries of the permuted lower triangle lie in the user's matrix."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from treekkt.factor.pattern import Pattern
from treekkt.graph.adjacency import Graph, graph_of, has_symmetric_pattern, is_triangular, mirrored
from treekkt.runtime.arrays import Array
from treekkt.runtime.kernel_types import Int32s


class EntryMap(NamedTuple):
    """The places of a back end's entries in the user's values: entry k is ``data[place[k]]``, and its mirror image
    ``data[mirror[k]]``.

    Place -1 is a diagonal entry that is not stored. `mirror` is empty unless the user's pattern is symmetric.
    """

    place: Int32s
    mirror: Int32s


class Source:
    """The full symmetric pattern as a graph, with `place` and `mirror` as in `EntryMap` for each of its entries.

    `place` is None if the user's matrix is the full pattern; `mirror` is None if it is not. A pattern that is neither
    symmetric nor a triangle is `lopsided`: the symmetry of its values cannot be checked in passing. A matrix that we
    have built is full and symmetric, so it needs neither array.
    """

    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern
        indptr, indices = pattern.indptr, pattern.indices
        self.graph = Graph(indptr, indices)
        self.lopsided = False
        self.place: Array | None = None
        self.mirror: Array | None = None
        if pattern.is_ours:
            return
        if has_symmetric_pattern(pattern, mirror := np.empty(indices.size, np.int32)):
            self.mirror = mirror
        elif is_triangular(pattern):
            self.graph, self.place = mirrored(pattern)
        else:
            numbered = sp.csc_array((np.arange(1, indices.size + 1, dtype=np.int32), indices, indptr), pattern.shape)
            both = numbered.maximum(numbered.T)
            both.sort_indices()
            self.graph = graph_of(pattern)
            self.place = both.data - np.int32(1)
            self.lopsided = True

    @property
    def tables(self) -> EntryMap:
        """The arrays `place` and `mirror` for a kernel, which takes an empty array for None."""
        return EntryMap(*(np.empty(0, np.int32) if table is None else table for table in (self.place, self.mirror)))

    def locate(self, entries: Array) -> EntryMap:
        """Return where the user's values hold these `entries` of the full pattern; -1 is an absent diagonal."""

        def through(table: Array) -> Array:
            return np.where(entries >= 0, table[entries], np.int32(-1)) if table.size else entries

        place = entries if self.place is None else through(self.place)
        return EntryMap(place, entries[:0] if self.mirror is None else through(self.mirror))
