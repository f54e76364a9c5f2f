"""The worst case of the fill: every public matrix above 2,000 indices against AMD and METIS, as given and thinned."""

import public
import treekkt
from harness import MissingDataError, choose, geometric_mean, load, main, table
from treekkt.public_problems.catalogue import references

SMALLEST = choose(2000, 0)
SETS = {"today": "Today's tools", "foreign": "Other tools", "hard": "Netlib and Maros-Meszaros"}


def _sets():
    """Each has a title, and its problems by name. The SMPS problems come with their labels, and again without."""
    names = choose(references("smps"), ["portfolio:4x4"])
    yield "SMPS", ((name, load(name)) for name in names)
    for folder, title in choose(SETS, {}).items():
        try:
            yield title, ((name.split(".")[0], public.read(folder, name)) for name in public.expected(folder))
        except MissingDataError as error:
            print(f"skipped {title}: {error}")


def _cells(ratios):
    worst = max(ratios, key=ratios.get)
    return f"{geometric_mean(ratios.values()):.3f}", f"{ratios[worst]:.3f} ({worst})"


def floor():
    ordered, factored = {}, {}
    for title, problems in _sets():
        for name, problem in problems:
            kkt = treekkt.build_kkt(problem)
            if kkt.matrix.shape[0] <= SMALLEST:
                continue
            for variant, matrix in (("", kkt.matrix), (", thinned", public.thinned(kkt.matrix))):
                amd, metis = (treekkt.count_fill(matrix, treekkt.order(matrix, one)).nnz for one in ("amd", "metis"))
                labelled = {", with labels": kkt} if problem.tree.num_nodes > 1 and not variant else {}
                for suffix, given in (labelled | {variant: matrix}).items():
                    fill = treekkt.count_fill(given, treekkt.order(given)).nnz
                    ordered.setdefault(title + suffix, {})[name] = fill / min(amd, metis)
                    factored.setdefault(title + suffix, {})[name] = treekkt.factorize(given).nnz / amd
    rows = [[title, len(ratios), *_cells(ratios), *_cells(factored[title])] for title, ratios in ordered.items()]
    header = ["set", "matrices", "`order` / the better of AMD and METIS", "worst", "`factorize` / AMD", "worst"]
    table("floor", header, rows)


if __name__ == "__main__":
    main(floor)
