from argparse import Namespace

from treekkt.commands.output import report, working
from treekkt.public_problems.catalogue import data_folder, problem_sets
from treekkt.public_problems.fetching import fetch
from treekkt.runtime.errors import require_choice


def run(arguments: Namespace) -> None:
    sets, folder = problem_sets(), data_folder()
    for name in arguments.sets:
        require_choice("set", name, sets)
    fetched, lines = {}, []
    with working("fetching") as progress:
        for name in dict.fromkeys(arguments.sets or sets):
            progress(f"fetching {sets[name].repository}")
            fetched[name] = fetch(sets[name], folder, arguments.mirror)
            files = len(sets[name].sums)
            lines.append(f"{name}: {files} files are right, {fetched[name]} of them new. {sets[name].credit}")
    report(arguments.json, {"folder": str(folder), "fetched": fetched}, "\n".join([*lines, f"They are in {folder}"]))
