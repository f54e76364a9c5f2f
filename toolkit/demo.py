"""What `make demo` runs. One process serves both commands, because most of their time goes into imports."""

import gc
import shlex
import sys

from treekkt.cli import main


def demo(problem: str) -> int:
    for command in (["compare", problem], ["spy", problem, "--form", "expanded", "--output", "demo-spy.png"]):
        print("$ treekkt", shlex.join(command), flush=True)
        if status := main(command):
            return status
    return 0


if __name__ == "__main__":
    # Importing makes very many objects that stay, so collecting, now or at exit, finds little.
    gc.set_threshold(200_000)
    status = demo(sys.argv[1])
    gc.freeze()
    sys.exit(status)
