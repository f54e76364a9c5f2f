/* The functions of treekkt.h. Each hands over to the one of its name in functions.py, which checks the arguments. */
#include "embedding.h"
#include "treekkt.h"

int treekkt_order(int32_t n, const int32_t *column_start, const int32_t *row_index, int32_t *permutation) {
    return CALL_PYTHON("order", n, AT(column_start), AT(row_index), AT(permutation));
}

int treekkt_order_with_effort(int32_t n, const int32_t *column_start, const int32_t *row_index, double effort,
                              int32_t *permutation) {
    return CALL_PYTHON("order_with_effort", n, AT(column_start), AT(row_index), AT(&effort), AT(permutation));
}

int treekkt_analyze(int32_t n, const int32_t *column_start, const int32_t *row_index, const int32_t *permutation,
                    treekkt_handle *analysis) {
    return CALL_PYTHON("analyze", n, AT(column_start), AT(row_index), AT(permutation), AT(analysis));
}

int treekkt_permutation(treekkt_handle analysis, int32_t *permutation) {
    return CALL_PYTHON("permutation", analysis, AT(permutation));
}

int treekkt_count_fill(treekkt_handle analysis, int64_t *entries) {
    return CALL_PYTHON("count_fill", analysis, AT(entries));
}

int treekkt_factorize(treekkt_handle analysis, const double *values, int kind, treekkt_handle *factor) {
    return CALL_PYTHON("factorize", analysis, AT(values), kind, AT(factor));
}

int treekkt_refactor(treekkt_handle factor, const double *values) {
    return CALL_PYTHON("refactor", factor, AT(values));
}

int treekkt_solve(treekkt_handle factor, int32_t count, const double *b, double *x) {
    return CALL_PYTHON("solve", factor, count, AT(b), AT(x));
}

int treekkt_inertia(treekkt_handle factor, int32_t *positive, int32_t *negative, int32_t *zero) {
    return CALL_PYTHON("inertia", factor, AT(positive), AT(negative), AT(zero));
}

int treekkt_free(treekkt_handle handle) { return handle ? CALL_PYTHON("free", handle) : TREEKKT_OK; }

const char *treekkt_last_error(void) { return last_error; }
