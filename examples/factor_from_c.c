/* Order, factor and solve from C.
 *
 *     treekkt c-library --output lib
 *     cc factor_from_c.c -Ilib -Llib -Wl,-rpath,"$PWD/lib" -ltreekkt -lm && ./a.out
 *
 * The matrix is the lower triangle of a two-stage KKT matrix: one shared column, and a column and a row per scenario. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "treekkt.h"

enum { SCENARIOS = 1000, N = 1 + 2 * SCENARIOS, ENTRIES = N + 2 * SCENARIOS };
static int32_t column_start[N + 1], row_index[ENTRIES], permutation[N];
static double values[ENTRIES], b[N], x[N];

static void check(int status) {
    if (status == TREEKKT_OK) return;
    fprintf(stderr, "treekkt: %s\n", treekkt_last_error());
    exit(status);
}

/* `barrier` is on the diagonal, as it is in an interior-point method. b is K times a vector of ones. */
static void assemble(double barrier) {
    int at = 0;
    for (int j = 0; j < N; j++) b[j] = 0;
    for (int j = 0; j < N; j++) {
        int is_row = j > SCENARIOS;
        row_index[at] = j;
        b[j] += values[at++] = is_row ? 1 / barrier : -barrier;
        for (int s = 1; s <= SCENARIOS && !is_row; s++) {
            if (j != 0 && j != s) continue;
            row_index[at] = SCENARIOS + s;
            values[at] = j == 0 ? 1 + 0.001 * s : -1;
            b[j] += values[at];
            b[SCENARIOS + s] += values[at++];
        }
        column_start[j + 1] = at;
    }
}

int main(void) {
    treekkt_handle analysis, factor;
    int64_t entries;
    assemble(1);
    check(treekkt_order(N, column_start, row_index, permutation));
    check(treekkt_analyze(N, column_start, row_index, permutation, &analysis));
    check(treekkt_count_fill(analysis, &entries));
    printf("L has %lld entries\n", (long long)entries);

    check(treekkt_factorize(analysis, values, TREEKKT_QUASIDEFINITE, &factor));
    for (double barrier = 10; barrier <= 1000; barrier *= 10) {
        int32_t positive, negative, zero;
        double error = 0;
        assemble(barrier);
        check(treekkt_refactor(factor, values));
        check(treekkt_solve(factor, 1, b, x));
        check(treekkt_inertia(factor, &positive, &negative, &zero));
        for (int j = 0; j < N; j++) error = fmax(error, fabs(x[j] - 1));
        printf("inertia (%d, %d, %d), error %.0e\n", positive, negative, zero, error);
        if (!(error < 1e-8)) return 1;
    }
    check(treekkt_free(factor));
    check(treekkt_free(analysis));
    return 0;
}
