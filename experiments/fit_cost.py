"""Refit the planner's model of time, `RATES` in treekkt/planning/cost.py, to this machine. It changes no file.

The model is linear in its rates, so a prediction with one rate at 1 and all others at 0 is a column of a least-squares
problem. Each matrix is timed with and without batches and short columns, so that every kernel gets its share.
"""

import math

import numpy as np
from scipy.optimize import nnls

import treekkt
from harness import choose, fastest, geometric_mean, load, main
from treekkt.factor.backend import FactorSettings, Regularization
from treekkt.factor.entries import Source
from treekkt.factor.pattern import Pattern
from treekkt.factor.supernodal.backend import SupernodalSymbolic
from treekkt.planning.cost import RATES, Rate, Rates
from treekkt.planning.kernel_choice import predict
from treekkt.planning.search import Contender

PROBLEMS = choose(
    """
    fxm-3-6 fxm-3-16 pltexpa-3-6 pltexpa-4-6 sgpf5y-4 sgpf5y-5 stocfor3 stormg2-8 stormg2-125 watc-10-64 watc-10-256
    portfolio:10x10x10 pension:6x5x4 control:20x30 control:1x400
    """.split(),  # noqa: SIM905
    ["portfolio:4x4", "control:2x10"],
)
# The weight that holds each rate near its present value, since the matrices do not tell all rates apart.
_PRIOR = 0.1


def as_rates(values):
    return Rates(*(Rate(*map(float, row)) for row in np.reshape(values, np.shape(RATES))))


def samples(matrix, method):
    """Yield each rate's part in the predicted seconds, and the measured seconds, to factor and to solve."""
    source = Source(Pattern(matrix))
    chosen = Contender(method, source.graph, treekkt.order(matrix, method, effort=0), math.inf)
    settings = FactorSettings(Regularization(0.0, 0.0, 1e-8), np.ones(matrix.shape[0], np.int8), threads=1)
    right, out = np.ones((2, matrix.shape[0]))
    for batching, short in ((True, True), (False, True), (True, False), (False, False)):
        numeric = SupernodalSymbolic(source, chosen, None, batching=batching, short=short).allocate(settings)
        costs = [
            predict(source.graph, chosen.elimination, math.inf if batching else 0, short=short, billed=as_rates(alone))
            for alone in np.diag(np.ravel(RATES))
        ]
        yield [cost.factor_seconds for cost in costs], fastest(numeric.factor, matrix.data, False, seconds=0.1)
        yield [cost.solve_seconds for cost in costs], fastest(numeric.solve, right, out, seconds=0.1)


def describe(title, ratios):
    errors = np.maximum(ratios, 1 / ratios)
    print(f"{title} are off by a factor of {geometric_mean(errors):.2f} in the mean, and {errors.max():.2f} at worst.")


def rates():
    matrices = [treekkt.build_kkt(load(name)).matrix for name in PROBLEMS]
    rows = [row for matrix in matrices for method in ("filtered", "min-degree") for row in samples(matrix, method)]
    parts = np.array([np.array(predicted) / measured for predicted, measured in rows])
    # Only ratios matter, so the speed of the machine is divided out.
    parts /= geometric_mean(parts.sum(axis=1))
    count = parts.shape[1]
    multipliers, _ = nnls(np.vstack([parts, _PRIOR * np.eye(count)]), np.r_[np.ones(len(rows)), np.full(count, _PRIOR)])
    describe("The present rates", parts.sum(axis=1))
    describe("These", parts @ multipliers)
    for name, rate in as_rates(multipliers * np.ravel(RATES))._asdict().items():
        print(f"    {name}=Rate({', '.join(str(float(f'{value:.2g}')) for value in rate)}),")


if __name__ == "__main__":
    main(rates)
