"""Reading large files: SMPS files, and an MPS file beside HiGHS."""

import subprocess
import sys
import tempfile
from pathlib import Path

import treekkt
from harness import choose, main, table

_TIMER = "import sys, time; {}; started = time.perf_counter(); {}; print(time.perf_counter() - started)"
_SMPS = _TIMER.format("from treekkt import read_smps", "read_smps(sys.argv[1])")
_MPS = _TIMER.format("from treekkt import read_mps", "read_mps(sys.argv[1])")
_HIGHS = _TIMER.format(
    "import highspy; highs = highspy.Highs(); highs.silent()", "highs.readModel(sys.argv[1]); assert highs.getNumCol()"
)


def _least_seconds(path, *readers):
    """Each reading has a process of its own, and the readers take turns."""

    def seconds(reader):
        return float(subprocess.check_output([sys.executable, "-c", reader, path]).split()[-1])

    runs = [[seconds(reader) for reader in readers] for _ in range(choose(5, 1))]
    return map(min, zip(*runs, strict=True))


def _megabytes(file):
    return f"{Path(file).stat().st_size / 1e6:.0f}"


def benchmark():
    with tempfile.TemporaryDirectory() as folder:
        stem, mps = f"{folder}/portfolio", f"{folder}/equivalent.mps"
        stoch = treekkt.write_smps(treekkt.generate("portfolio", choose([10] * 5, [3, 3])), stem)[2]
        treekkt.write_mps(treekkt.generate("portfolio", choose([10, 10, 13, 14], [3, 3])), mps)
        (staged,), (ours, theirs) = _least_seconds(stem, _SMPS), _least_seconds(mps, _MPS, _HIGHS)
        rows = [
            ["SMPS, 100,000 scenarios", _megabytes(stoch), f"{staged:.2f}", "", ""],
            ["MPS", _megabytes(mps), f"{ours:.2f}", f"{theirs:.2f}", f"{theirs / ours:.1f}"],
        ]
    table("reading", ["file", "MB", "seconds", "HiGHS's seconds", "gain"], rows)


if __name__ == "__main__":
    main(benchmark)
