"""The worst case of the fill: every public matrix above 2,000 indices against AMD and METIS, as given and thinned."""

from collections import defaultdict

import public
import treekkt
from control_problems import control_problems
from harness import MissingDataError, choose, geometric_mean, headline, load, main, table
from treekkt.public_problems.catalogue import references

SMALLEST = choose(2000, 0)
SETS = {"today": "Tool examples*", "foreign": "Further tool models*", "hard": "Netlib and Maros-Meszaros"}
# The rows that the headline quotes, by the ends of its marks.
_HEADLINES = {"SMPS, with trees": "smps", "Planning LPs, with trees": "planning", "Control QPs": "control"}


def _sets():
    """Each has a title, and its problems by name. Those with trees come with them, and again without."""
    names = choose(references("smps"), ["portfolio:4x4"])
    yield "SMPS", ((name, load(name)) for name in names)
    yield "Planning LPs", public.planning()
    yield "Control QPs", control_problems()
    for folder, title in choose(SETS, {}).items():
        try:
            yield title, public.problems(folder)
        except MissingDataError as error:
            print(f"skipped {title}: {error}")


def _cells(ratios):
    worst = max(ratios, key=ratios.get)
    return f"{geometric_mean(ratios.values()):.3f}", f"{ratios[worst]:.3f} ({worst})"


def _ratios(given, amd, metis):
    ordered, factored = treekkt.count_fill(given, treekkt.order(given)).nnz, treekkt.factorize(given).nnz
    return {"order": ordered / min(amd, metis), "factorize": factored / min(amd, metis), "over-amd": factored / amd}


def floor():
    found = defaultdict(lambda: defaultdict(dict))  # By set, column and matrix.
    for title, problems in _sets():
        for name, problem in problems:
            kkt = treekkt.build_kkt(problem)
            if kkt.matrix.shape[0] <= SMALLEST:
                continue
            for variant, matrix in (("", kkt.matrix), (", thinned", public.thinned(kkt.matrix))):
                amd, metis = (treekkt.count_fill(matrix, treekkt.order(matrix, one)).nnz for one in ("amd", "metis"))
                labelled = {", with trees": kkt} if f"{title}, with trees" in _HEADLINES and not variant else {}
                for suffix, given in (labelled | {variant: matrix}).items():
                    for column, ratio in _ratios(given, amd, metis).items():
                        found[title + suffix][column][name] = ratio
    rows = [
        [title, len(columns["order"]), *(cell for ratios in columns.values() for cell in _cells(ratios))]
        for title, columns in found.items()
    ]
    header = ["set", "matrices", "`order`", "worst", "`factorize`", "worst", "`factorize` over AMD alone", "worst"]
    table("floor", header, rows)
    for title in found.keys() & _HEADLINES:
        headline(f"fill-order-{_HEADLINES[title]}", found[title]["order"].values(), max, digits=2)


if __name__ == "__main__":
    main(floor)
