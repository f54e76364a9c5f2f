"""How long the commands take to start, and the largest public problem to load and to draw."""

import os
import subprocess
import sys
import tempfile

import numpy as np

import treekkt
from harness import QUICK, choose, files_of, in_child, load, main, memory, table, timed

LARGE = choose("pltexpa-6-6", "portfolio:4x4")


def _python(*arguments, folder=None, **environment):
    command, environment = [sys.executable, *arguments], os.environ | environment
    return timed(subprocess.run, command, check=True, capture_output=True, env=environment, cwd=folder)[1]


def to_kkt():
    return timed(lambda: treekkt.build_kkt(load(LARGE)))[1], memory("VmHWM")


def _with_empty_cache(*arguments):
    """The seconds of a first and of a second run."""
    with tempfile.TemporaryDirectory() as folder:
        cache = {} if QUICK else {"TREEKKT_CACHE_DIR": folder}
        return [_python(*arguments, folder=folder, **cache) for _ in range(2)]


def startup():
    tasks = {"`treekkt solve portfolio:3x3`": ("treekkt", "solve", "portfolio:3x3"), "the demo": ("treekkt.demo",)}
    rows = []
    for name, command in list(tasks.items())[: choose(None, 1)]:
        first, later = np.min([_with_empty_cache("-m", *command) for _ in range(choose(3, 1))], axis=0)
        rows += [[f"{name}, first run", f"{first:.1f}"], [f"{name}, afterwards", f"{later:.1f}"]]
    with tempfile.TemporaryDirectory() as folder:
        drawing = _python("-m", "treekkt", "spy", "-o", f"{folder}/spy.png", *[LARGE] if QUICK else files_of(LARGE))
    seconds, peak = in_child(to_kkt)
    rows += [
        ["`treekkt --help`", f"{_python('-m', 'treekkt', '--help'):.2f}"],
        [f"{LARGE} from files to KKT matrix (peak {peak / 1e9:.2f} GB)", f"{seconds:.1f}"],
        [f"`treekkt spy` on {LARGE}", f"{drawing:.1f}"],
    ]
    table("startup", ["task", "seconds"], rows)


if __name__ == "__main__":
    main(startup)
