"""What the readers of stochastic programs share in making a tree: its probabilities, its size, and sampling."""

import math
from collections.abc import Callable, Sequence
from decimal import Decimal

import numpy as np

from treekkt.formats.text import PathLike
from treekkt.model.problem import Problem, StagedModel
from treekkt.model.tree import PROBABILITY_REFUSAL
from treekkt.runtime.arrays import Array
from treekkt.runtime.errors import InputError, TooLargeError

PROBABILITY_WARNING = 1e-6
SAMPLING_ADVICE = "draw a tree with --sample N --seed S (in Python: sample=N, seed=S)"


def summing_to_one(
    given: Array, normalize: bool, what: str, error: Callable[[str], InputError], warn: Callable[[str, str], None]
) -> Array:
    """Return the probabilities of `what`, as they are to be used. `error` and `warn` add their place in the file."""
    total = math.fsum(given.tolist())
    if normalize and total > 0:
        return given / total
    if abs(total - 1) <= PROBABILITY_WARNING + 1e-12:
        return given
    message = f"the probabilities of {what} sum to {total:.8g}, not 1"
    advice = "--normalize (in Python: normalize=True) rescales them"
    if abs(total - 1) > PROBABILITY_REFUSAL + 1e-12:
        raise error(f"{message}; {advice}")
    warn("probability", f"{message}; they are used as written, and {advice}")
    return given


def sampled_branching(sample: int | Sequence[int], is_random: Sequence[bool]) -> list[int]:
    """Return how many nodes are drawn in each stage for each node of the stage before."""
    counts = np.atleast_1d(sample).astype(int).tolist()
    if len(counts) == 1:
        return [counts[0] if varies else 1 for varies in is_random]
    if len(counts) != len(is_random) - 1:
        raise InputError(f"sample needs one count, or one for each of the {len(is_random) - 1} stages after the first")
    return [1, *counts]


def size_of_tree(widths: Sequence[int], node_size: Sequence[int]) -> int:
    """Return the size of a problem from the nodes of each stage, and the rows, columns and nonzeros of one."""
    return sum(width * max(one, 1) for width, one in zip(widths, node_size, strict=True))


def require_size(path: PathLike, scenarios: int, size: int, limit: float, is_sample: bool, other_way: str = "") -> None:
    if size > limit:
        count, entries = (f"{n:,}" if n < 10**12 else f"{Decimal(n):.2e}" for n in (scenarios, size))
        fewer = "sample fewer, with a count for each stage after the first: --sample 3,3,1,..."
        raise TooLargeError(
            f"{path}: the tree has {count} scenarios, and {entries} rows, columns and nonzeros against a limit of "
            f"{limit:,.0f}; {fewer if is_sample else SAMPLING_ADVICE}, or raise --max-size (max_size){other_way}"
        )


def assembled_from(path: PathLike, model: StagedModel) -> Problem:
    try:
        return model.assemble()
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
