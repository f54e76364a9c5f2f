"""What `make demo` runs. One process serves both commands, because most of their time goes into imports."""

import gc
import shlex
import sys

from treekkt.cli import main
from treekkt.ordering.metis import why_no_metis

# In the expanded form the generic orderings lose most. At this size that shows, and ordering takes a moment.
_PROBLEM = "portfolio:4x4x4x4"


def demo(problem: str = _PROBLEM) -> int:
    orderings = "min-degree,filtered" if why_no_metis() else "min-degree,metis,filtered"
    for command in (
        ["compare", problem, "--form", "expanded", "--ordering", orderings],
        ["spy", problem, "--form", "expanded", "--zoom", "--output", "demo-spy.png"],
    ):
        print("$ treekkt", shlex.join(command), flush=True)
        if status := main(command):
            return status
    return 0


if __name__ == "__main__":
    # Importing makes very many objects that stay, so collecting, now or at exit, finds little.
    gc.set_threshold(200_000)
    status = demo(*sys.argv[1:2])
    gc.freeze()
    sys.exit(status)
