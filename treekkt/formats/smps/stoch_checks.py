"""Where a stoch file is at odds with the time file, or lacks its end: whether only one reading is left.

A period that the time file lacks, as from PySP, is the stage after the first that is early enough for its values and
has no other name. Of several, it is the one with the same number. A file without ENDATA is refused only if its last
line, outcome or distribution is visibly unfinished.
"""

import math
import re

import numpy as np

from treekkt.formats.smps.stoch_file import NO_PERIOD, StochFile
from treekkt.formats.unrolling import PROBABILITY_WARNING
from treekkt.runtime.arrays import Array


def outcome_stages(stoch: StochFile) -> Array:
    """Return the stage that each outcome names, or -1.

    A name that the time file lacks stands for a stage that is late enough to branch, no later than its values are
    needed, and has no other name. If several are left, the number in the name decides.
    """
    periods = stoch.time.periods
    names = list(stoch.period_names)
    stage = [periods.get(name) for name in names]
    if None in stage:
        needed = np.full(len(names) + 1, len(periods) - 1)
        np.minimum.at(needed, stoch.outcomes.second[stoch.values.first], stoch.elements.stage[stoch.values.second])
        unknown = sorted((code for code in range(len(names)) if stage[code] is None), key=needed.__getitem__)
        numbered = {code: _stage_by_number(stoch, names[code]) for code in unknown}
        for code in unknown:
            possible = list(range(min(1, needed[code]), needed[code] + 1))
            left = [one for one in possible if one not in stage] or possible
            if numbered[code] in left:
                left = [one for one in left if one == numbered[code]]
            elif None not in numbered.values() and needed[code] > 0:  # The numbers fit, and the values say otherwise.
                left = sorted({*left, numbered[code] or 0})
            line = stoch.outcomes.line[np.argmax(stoch.outcomes.second == code)]
            unknown_period = f"the time file has no period {names[code]}"
            if len(left) > 1:
                choices = " or ".join(periods.names[one] for one in left)
                raise stoch.error(f"{unknown_period}; it could mean {choices}, so rename it", line)
            stage[code] = left[0]
            if len(periods) > 2:
                stoch.warn(f"period {code}", f"{unknown_period}; it is taken as {periods.names[left[0]]}", line)
    return np.array([*stage, NO_PERIOD])[stoch.outcomes.second]


def _stage_by_number(stoch: StochFile, name: str) -> int | None:
    """Return the only period with the number in `name`.

    Scenarios share the first stage, so there it means the second.
    """
    digits = (re.search(r"\d{1,9}", one) for one in (name, *stoch.time.periods.names))
    numbers = [int(found[0]) if found else None for found in digits]
    if numbers[0] is None or numbers[1:].count(numbers[0]) != 1:
        return None
    return numbers[1:].index(numbers[0]) or (1 if len(stoch.scenarios) and len(numbers) > 2 else None)


def require_complete(stoch: StochFile) -> None:
    """Refuse a file that has been cut short.

    A file without ENDATA passes, with a warning, unless something shows that it has been cut.
    """
    if stoch.has_ended:
        return
    if sign := _sign_of_a_cut(stoch):
        raise stoch.error(f"the file ends without ENDATA, and {sign}; it has been cut short")
    stoch.warn("end", "the file ends without ENDATA; it is taken as complete, since its probabilities are")


def _sign_of_a_cut(stoch: StochFile) -> str | None:
    owner, period, probability, _ = stoch.outcomes
    if owner.size == 0:
        return "it has no outcomes"
    if stoch.last_lines[-1].strip() and len(stoch.last_lines[-1]) < len(stoch.last_lines[0]):
        return "its last line is unfinished"
    is_like_last = np.ones(owner.size, bool) if len(stoch.scenarios) else owner == owner[-1]
    total = math.fsum(probability[is_like_last])
    if 1 - total > max(PROBABILITY_WARNING, probability[is_like_last].min() / 2):
        return f"its last probabilities sum to {total:.8g}"
    counts = np.bincount(stoch.values.first, minlength=owner.size)[is_like_last & (period == period[-1])]
    # The first outcome may be longer than the rest, which inherit from it.
    others = counts[1:-1] if counts.size > 2 else counts[:-1]
    if counts[-1] < (others.min() if others.size else 1):
        return "its last outcome has fewer values than the others"
    return None
