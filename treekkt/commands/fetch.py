from argparse import Namespace

from treekkt.commands.output import report, working
from treekkt.public_problems.catalogue import data_folder, problem_sets
from treekkt.public_problems.fetching import fetch
from treekkt.runtime.errors import InputError, require_choice, warn


def run(arguments: Namespace) -> None:
    sets = problem_sets()
    folder = data_folder()
    for name in arguments.sets:
        require_choice("set", name, sets)
    fetched = {}
    lines = []
    with working("fetching") as progress:
        for name in dict.fromkeys(arguments.sets or sets):
            progress(f"fetching {sets[name].repository}")
            try:
                fetched[name] = fetch(sets[name], folder, arguments.mirror)
            except InputError as error:
                # A mirror that was made for the first release lacks the later sets, and still serves.
                if arguments.sets or not arguments.mirror or sets[name].since == "1.0":
                    raise
                warn(f"the set {name} is left out: {error}")
                continue
            files = len(sets[name].sums)
            lines.append(f"{name}: {files} files are right, {fetched[name]} of them new. {sets[name].credit}")
    report(arguments.json, {"folder": str(folder), "fetched": fetched}, "\n".join([*lines, f"They are in {folder}"]))
