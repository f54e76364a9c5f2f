"""What the experiments share: their arguments, the public problems, timing, and writing into docs/."""

import argparse
import ctypes
import json
import os
import re
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import treekkt
from treekkt.formats.text import writing
from treekkt.plots.figures import save_figure
from treekkt.public_problems.catalogue import data_folder, find_folder, references

ROOT = Path(__file__).resolve().parent.parent
_NO_DATA = 77  # The exit status of a child that lacks its data.
os.environ.setdefault("MPLBACKEND", "agg")
warnings.simplefilter("ignore", treekkt.TreekktWarning)

_parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
_parser.add_argument("tables", nargs="*", help="run only these parts")
_parser.add_argument("--quick", action="store_true", help="small generated problems; writes to build/, not docs/")
_parser.add_argument("--data", type=Path, default=ROOT.parent / "shared", help="a folder to search before the cache")
_parser.add_argument("--smps", dest="data", type=lambda folder: Path(folder).parent, help="its subfolder smps")
_parser.add_argument("--child", help=argparse.SUPPRESS)
ARGUMENTS = _parser.parse_args()
QUICK = ARGUMENTS.quick
OUTPUT = ROOT / ("build/quick-experiments" if QUICK else "docs")


def choose(full, quick):
    return quick if QUICK else full


class MissingDataError(Exception):
    """A part that needs these data is skipped."""


def public_folder(name):
    """`smps` or `hard`, which can be fetched, or a folder that no public repository has."""
    beside = ARGUMENTS.data / name
    if name in ("smps", "hard"):
        if found := find_folder(name, ARGUMENTS.data):
            return found
        raise MissingDataError("the public problems are absent; run `treekkt fetch`")
    if not beside.is_dir():
        raise MissingDataError(f"{beside} is absent; these models have no public repository")
    return beside


def fetched(file):
    """A file that `treekkt fetch` gets."""
    if found := next((root / file for root in (ARGUMENTS.data, data_folder()) if (root / file).is_file()), None):
        return found
    raise MissingDataError(f"{file} is absent; run `treekkt fetch`")


def files_of(name):
    return [fetched(f"smps/{file}") for file in references("smps")[name]["files"]]


def load(name):
    """A public problem, or an example such as portfolio:4x4."""
    model, colon, size = name.partition(":")
    if colon:
        return treekkt.generate(model, [int(n) for n in size.split("x")])
    if name not in references("planning"):
        return treekkt.read_smps(*files_of(name))
    if (drawn := ARGUMENTS.data / "wider" / f"{name}.cor").is_file() and name == "ssn-200":
        return treekkt.read_smps(drawn)  # The same sample, written out.
    facts = references("planning")[name]
    read = {1: treekkt.read_mps, 2: treekkt.read_msp, 3: treekkt.read_smps}[len(facts["files"])]
    return read(*map(fetched, facts["files"]), **facts.get("options", {}))


def timed(work, *arguments, **options):
    started = time.perf_counter()
    return work(*arguments, **options), time.perf_counter() - started


def fastest(work, *arguments, seconds=0.7, **options):
    """The least time over repeats for about `seconds`. Interference only ever adds time."""
    times = [timed(work, *arguments, **options)[1]]
    while sum(times) < choose(seconds, 0.01) or (len(times) < 3 and sum(times) < choose(4 * seconds, 0)):
        times.append(timed(work, *arguments, **options)[1])
    return min(times)


def in_turns(works, turns=5, calls=3):
    """The least seconds of each of the `works`, by key. All get as many calls, and turns share out a changing load."""
    least = dict.fromkeys(works, np.inf)
    for key in list(works) * choose(turns, 1):
        least[key] = min(least[key], *(timed(works[key])[1] for _ in range(choose(calls, 1))))
    return least


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(list(values)))))


class ChildError(Exception):
    """A child process has died."""


def in_child(function, *arguments, timeout=None, launcher=()):
    """Call a function of this script in a fresh process. None if it runs out of time."""
    call = json.dumps([function.__name__, *arguments])
    options = ["--data", str(ARGUMENTS.data), "--child", call, *choose([], ["--quick"])]
    try:
        run = subprocess.run(
            [*launcher, sys.executable, sys.argv[0], *options], stdout=subprocess.PIPE, timeout=timeout
        )
    except subprocess.TimeoutExpired:
        return None
    if run.returncode == _NO_DATA:
        raise MissingDataError(run.stdout.decode().splitlines()[-1])
    if run.returncode:
        raise ChildError(f"{call} ended with the status {run.returncode}")
    return json.loads(run.stdout.splitlines()[-1])


def memory(field):
    """VmRSS or its peak VmHWM of this process, in bytes (Linux)."""
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def reset_peak_memory():
    """Returns the present use. Freed memory goes back to the system first, or using it again would not count."""
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    return memory("VmRSS")


def table(name, header, rows, footer=""):
    """Print a table, and put it between its two marks in docs/."""
    lines = [header, ["---", *["---:"] * (len(header) - 1)], *rows]
    text = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines) + (f"\n\n{footer}" if footer else "")
    print(f"\n{name}\n{text}", flush=True)
    _put_between_marks(f"table {name}", f"\n{text}\n")


def summary_rows(columns, worst, digits=2):
    """The last two rows of a table. `columns` has the ratios of each column after the first, or None for no summary."""
    return [
        [f"**{title}**", *("" if ratios is None else f"**{summary(ratios):.{digits}f}**" for ratios in columns)]
        for title, summary in (("geometric mean", geometric_mean), ("worst", worst))
    ]


def headline(name, ratios, worst, digits=1):
    """Put a geometric mean, with the worst case in brackets, into the headline table."""
    quote(name, f"{geometric_mean(ratios):.{digits}f} ({worst(ratios):.{digits}f})")


def quote(name, text):
    """Put a figure wherever the README and the manual have its marks."""
    print(f"{name}: {text}", flush=True)
    _put_between_marks(f"figure {name}", text)


def _put_between_marks(name, text):
    marks = re.compile(rf"(<!-- {name} -->).*?(<!-- end -->)", re.DOTALL)
    pages = [page for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")) if marks.search(page.read_text())]
    if not pages:
        sys.exit(f"the {name} has no place in docs/")
    for page in pages:
        updated = marks.sub(lambda match: f"{match[1]}{text}{match[2]}", page.read_text())
        with writing(choose(page, OUTPUT / page.name)) as stream:
            stream.write(updated)


def figure(name, drawn):
    save_figure(drawn, OUTPUT / "figures" / f"{name}.png", dpi=150)


def main(*parts):
    if ARGUMENTS.child:
        name, *arguments = json.loads(ARGUMENTS.child)
        try:
            answer = getattr(sys.modules["__main__"], name)(*arguments)
        except MissingDataError as error:
            print(error)
            sys.exit(_NO_DATA)
        if answer is not None:
            print(json.dumps(answer))
        return
    names = [part.__name__ for part in parts]
    if unknown := set(ARGUMENTS.tables) - set(names):
        sys.exit(f"there is no part {unknown.pop()}; choose from {', '.join(names)}")
    for part in parts:
        if part.__name__ in (ARGUMENTS.tables or names):
            try:
                part()
            except MissingDataError as error:
                print(f"skipped {part.__name__}: {error}", flush=True)
