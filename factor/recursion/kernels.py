"""Running a front's program on eight nodes at a time. A register is a vector with one lane per node.

Tables over the nodes have the shape (batches, items, LANES); the last batch repeats its last node.
"""

import math
from typing import NamedTuple

from treekkt.factor.recursion.trace import ADD, ADD_PRODUCT, INVERT, SCALE, SUBTRACT, SUBTRACT_PRODUCT, SWAP
from treekkt.runtime.kernel_types import LANES, Floats, Int32s, Int64s, Vectors
from treekkt.runtime.kernels import kernel, routine
from treekkt.runtime.vectors import all_finite_above, flat


class FrontInputs(NamedTuple):
    values: Floats  # Of the matrix.
    place: Int32s  # (batches, cells, LANES) Where each cell's value is.
    cell_register: Int32s  # (cells)
    received: Floats  # (nodes, inbox) What the children have added for the registers `inbox`.
    inbox: Int32s


class FrontOutputs(NamedTuple):
    saved: Int32s  # The registers that make up the factor.
    factors: Vectors  # (batches, saved)
    schur: Int32s  # The registers of the Schur complement, and the item of the outbox that each is added to.
    items: Int64s
    above: Int64s  # (nodes) Each node's row of the outbox.
    outbox: Floats  # (parents, outbox_width)
    outbox_width: int


class FrontFactors(NamedTuple):
    factors: Vectors  # (batches, saved)
    original: Int32s  # (batches, positions, LANES) The index in the matrix. The `own` positions come first.
    own: int
    nodes: int


@routine
def _run(code: Int32s, operands: Vectors, work: Vectors, tolerance: float) -> int:
    """Run the instructions in `code` (count, 4), whose operand a is read from `operands`.

    Returns -1, or ``LANES * condition + lane`` for the first pivot that fails its test.
    """
    for start in range(0, code.size, 4):
        operation = code[start]
        d = code[start + 1]
        a = code[start + 2]
        b = code[start + 3]
        if operation == SUBTRACT_PRODUCT:
            work[d] -= operands[a] * work[b]
        elif operation == ADD_PRODUCT:
            work[d] += operands[a] * work[b]
        elif operation == SUBTRACT:
            work[d] -= work[b]
        elif operation == ADD:
            work[d] += work[b]
        elif operation == SCALE:
            work[d] *= operands[a]
        elif operation == SWAP:
            work[d], work[b] = work[b], work[d]
        else:
            # A pivot needs the sign of b, and must exceed `tolerance` times the diagonal entry that it came from.
            margin = (1.0 if b > 0 else -1.0) * (work[d] - tolerance * work[a])
            if operation != INVERT and not all_finite_above(margin, 0.0):
                work[d] = margin
                lane = 0
                while 0 < flat(work)[LANES * d + lane] < math.inf:
                    lane += 1
                return LANES * (abs(b) - 1) + lane
            work[d] = 1.0 / work[d]
    return -1


@kernel
def factor_front(code: Int32s, tolerance: float, inputs: FrontInputs, outputs: FrontOutputs, work: Vectors) -> int:
    """Factor all nodes of a front, and return -1, or ``nodes * condition + node`` for a failed pivot.

    `work` has a vector per register.
    """
    values, place, cell_register, received, inbox = inputs
    saved, factors, schur, items, above, outbox, outbox_width = outputs
    lanes = flat(work)
    nodes = above.size
    for batch in range((nodes + LANES - 1) // LANES):
        first = LANES * batch
        count = min(LANES, nodes - first)

        # 1. Assemble the front: the matrix's entries plus the children's Schur complements.
        for register in range(work.size):
            work[register] = 0.0
        source = place[first * cell_register.size :]
        for cell in range(cell_register.size):
            for lane in range(LANES):
                lanes[LANES * cell_register[cell] + lane] = values[source[LANES * cell + lane]]
        for lane in range(LANES):
            row = received[(first + min(lane, count - 1)) * inbox.size :]
            for item in range(inbox.size):
                lanes[LANES * inbox[item] + lane] += row[item]

        # 2. Eliminate.
        failure = _run(code, work, work, tolerance)
        if failure >= 0:
            return nodes * (failure // LANES) + first + min(failure % LANES, count - 1)

        # 3. Keep the factor, and add the Schur complement to the parent's.
        for item in range(saved.size):
            factors[batch * saved.size + item] = work[saved[item]]
        for lane in range(count):
            row = outbox[above[first + lane] * outbox_width :]
            for item in range(items.size):
                row[items[item]] += lanes[LANES * schur[item] + lane]
    return -1


@kernel
def substitute(code: Int32s, forwards: bool, front: FrontFactors, vector: Floats, work: Vectors) -> None:
    """Take one front's step of a substitution, in place in `vector` (n). `work` has a vector per position.

    Forwards, the positions after the own ones start as zero and are added to the vector; backwards, they are read.
    """
    lanes = flat(work)
    batches = (front.nodes + LANES - 1) // LANES
    saved = front.factors.size // batches
    length = front.original.size // batches
    own = LANES * front.own
    for batch in range(batches):
        index = front.original[batch * length :]
        for at in range(length):
            lanes[at] = 0.0 if forwards and at >= own else vector[index[at]]
        _run(code, front.factors[batch * saved :], work, 0.0)
        for at in range(own):
            vector[index[at]] = lanes[at]
        if forwards:
            for lane in range(min(LANES, front.nodes - LANES * batch)):
                for at in range(own + lane, length, LANES):
                    vector[index[at]] += lanes[at]
