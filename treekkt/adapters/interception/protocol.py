"""One intercepted call, as it comes over the connection from preload.c and goes back.

A block is its length in bytes, as a 64-bit integer, and then those bytes. The host sends the blocks that `Call` reads,
and gets a verdict. An answer follows that as plain arrays; a host that is watched sends its time and its order.
"""

import io

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from treekkt.graph.etree import Elimination
from treekkt.runtime.arrays import INDEX_LIMIT, Array, invert, ranges
from treekkt.runtime.errors import InputError

_ANSWERED, _WATCHED, _PASSED_ON = range(3)
_AMD_OK, _AMD_OK_BUT_JUMBLED = 0, 1


class Call:
    """A call of the `routine` on `size` vertices. Reading raises an EOFError if the host has gone."""

    def __init__(self, stream: io.BufferedIOBase) -> None:
        self._stream = stream
        self.routine = self._block(np.uint8).tobytes().decode()
        width, self.size = self._block(np.int64).tolist()
        self._integer = np.dtype(f"i{width}")
        self._start, self._lengths, self._indices, self._weights = (self._block(self._integer) for _ in range(4))
        self._info = self._block(float).copy()
        self._is_amd = self.routine.startswith("amd")
        # Whatever METIS's options say, its first column starts at the index base.
        self._base = 0 if self._is_amd else int(self._start[0])

    @property
    def weights(self) -> Array:
        """How many indices of the host's matrix each vertex stands for."""
        return np.maximum(self._weights, 1) if self._weights.size else np.ones(self.size, np.int32)

    def entries(self) -> tuple[Array, Array]:
        """Return the rows and columns of the entries, counted from 0. Raise an InputError if the graph is invalid."""
        start = self._start[: self.size] - self._base
        lengths = self._lengths if self._lengths.size else np.diff(self._start)
        start = np.where(lengths > 0, start, 0)
        if max(self.size, self._indices.size) > INDEX_LIMIT // 2:
            raise InputError("the graph is too large for 32-bit indices")
        is_outside = (lengths < 0) | (start < 0) | (start + lengths > self._indices.size)
        if self._base not in (0, 1) or is_outside.any():
            raise InputError("the starts of its columns are invalid")
        rows = self._indices[ranges(start, lengths)] - self._base
        if ((rows < 0) | (rows >= self.size)).any():
            raise InputError("an index is out of range")
        return rows.astype(np.int32), np.repeat(np.arange(self.size, dtype=np.int32), lengths)

    def pass_on(self) -> None:
        """Let the host go on by itself."""
        self._send(_PASSED_ON, np.int64)

    def watch(self) -> tuple[Array, float]:
        """Let the real routine run, and return its order and seconds. The order is empty if it has failed."""
        self._send(_WATCHED, np.int64)
        seconds = float(self._block(float)[0])
        return self._block(self._integer) - self._base, seconds

    def answer(self, order: Array, elimination: Elimination) -> None:
        """Send all that the routine returns. Only AMD, which has no weights, looks at the `elimination`."""
        status = _AMD_OK
        outputs = [order + self._base]
        if self._is_amd and not self._lengths.size:
            status = self._describe_input()
        else:
            outputs.append(invert(order) + self._base)
        if self._lengths.size:  # Each column is a front of its own in the assembly tree.
            by_index = invert(elimination.permutation)
            parent = np.where(elimination.parent < 0, -1, elimination.permutation[elimination.parent])
            outputs += [parent[by_index], np.ones(self.size), elimination.counts[by_index] + 1]
        self._send([_ANSWERED, status], np.int64)
        self._send(outputs, self._integer)
        if self._info.size:
            self._describe_factor(elimination.counts.astype(float), status)
            self._send(self._info, float)

    def _describe_input(self) -> int:
        """Set the items of AMD's `Info` that only `amd_order` knows, and return its status."""
        rows, columns = self.entries()
        is_jumbled = ((np.diff(rows) <= 0) & (np.diff(columns) == 0)).any()
        if self._info.size:
            given = sp.csc_array((np.ones(rows.size, bool), (rows, columns)), (self.size, self.size))
            diagonal = np.count_nonzero(given.diagonal())
            beside = given.nnz - diagonal
            in_sum = (given + given.T).nnz - diagonal
            symmetry = (2 * beside - in_sum) / beside if beside else 1.0
            self._info[:] = -1
            self._info[1:6] = self.size, rows.size, symmetry, diagonal, in_sum
            self._info[7] = 0  # AMD_MEMORY
        return _AMD_OK_BUT_JUMBLED if is_jumbled else _AMD_OK

    def _describe_factor(self, counts: Array, status: int) -> None:
        entries = counts.sum()
        squares = counts @ counts
        self._info[0] = status
        self._info[[6, 8]] = 0  # No dense rows are set aside, and no garbage is collected.
        # These are AMD_LNZ, AMD_NDIV, AMD_NMULTSUBS_LDL, AMD_NMULTSUBS_LU and AMD_DMAX.
        self._info[9:14] = entries, entries, (squares + entries) / 2, squares, counts.max() + 1

    def _block(self, dtype: DTypeLike) -> Array:
        return np.frombuffer(self._read(int(np.frombuffer(self._read(8), np.int64)[0])), dtype)

    def _read(self, length: int) -> bytes:
        if len(content := self._stream.read(length)) < length:
            raise EOFError
        return content

    def _send(self, values: object, dtype: DTypeLike) -> None:
        self._stream.write(np.asarray(values, dtype).tobytes())
        self._stream.flush()
