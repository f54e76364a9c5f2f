"""Reading large files: a stoch file against the last release, and an MPS file against HiGHS."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import treekkt
from harness import RELEASE, choose, machine, main, released_package, table

_TIMER = "import sys, time; {}; started = time.perf_counter(); {}; print(time.perf_counter() - started)"
_SMPS = _TIMER.format("from treekkt import read_smps", "read_smps(sys.argv[1])")
_MPS = _TIMER.format("from treekkt import read_mps", "read_mps(sys.argv[1])")
_HIGHS = _TIMER.format(
    "import highspy; highs = highspy.Highs(); highs.silent()", "highs.readModel(sys.argv[1]); assert highs.getNumCol()"
)


def _row(what, path, file, ours, peer, theirs, environment):
    """Each reading has a process of its own, and the two readers take turns."""

    def seconds(code, variables):
        printed = subprocess.check_output([sys.executable, "-c", code, path], env=os.environ | variables)
        return float(printed.split()[-1])

    runs = [(seconds(ours, {}), seconds(theirs, environment)) for _ in range(choose(5, 1))]
    fast, slow = map(min, zip(*runs, strict=True))
    return [what, f"{Path(file).stat().st_size / 1e6:.0f}", f"{fast:.2f}", peer, f"{slow:.2f}", f"{slow / fast:.1f}"]


def benchmark():
    with tempfile.TemporaryDirectory() as folder:
        stem, mps = f"{folder}/portfolio", f"{folder}/equivalent.mps"
        stoch = treekkt.write_smps(treekkt.generate("portfolio", choose([10] * 5, [3, 3])), stem)[2]
        treekkt.write_mps(treekkt.generate("portfolio", choose([10, 10, 13, 14], [3, 3])), mps)
        release = choose(lambda: released_package(f"{folder}/release"), dict)()
        rows = [
            _row("SMPS, 100,000 scenarios", stem, stoch, _SMPS, RELEASE, _SMPS, release),
            _row("MPS", mps, mps, _MPS, "HiGHS", _HIGHS, {}),
        ]
    table("reading", ["file", "MB", "seconds", "peer", "its seconds", "gain"], rows, machine())


if __name__ == "__main__":
    main(benchmark)
