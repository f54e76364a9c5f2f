/* The functions that Ipopt loads for linear_solver=ma97. Each hands over to one in callback.py.
 *
 * Of all interfaces that Ipopt can load, this one gives each solver a handle and says when it is done with it.
 * The structures are declared only as far as they are used. */
#include "embedding.h"

struct control { int one_based, on_singular, amalgamation; double room; int ordering, printing, scaling; double zero, threshold; };
struct report { int flag, other[9]; long entries, flops; int negative, fronts, pairs, ordering; };

/* Ipopt only says that the step has failed, so the reason is printed here. */
static void explain(int error, struct report *report) {
    if (!error) return;
    fprintf(stderr, "treekkt, as Ipopt's linear solver, has failed. %s\n", last_error);
    report->flag = -1;
}

void ma97_default_control_d(struct control *control) { *control = (struct control){0}; }

void ma97_analyse_d(int check, int size, const int *start, const int *rows, double *values, void **handle,
                    const struct control *control, struct report *report, int *order) {
    *report = (struct report){0};
    explain(CALL_PYTHON("ipopt_analyse", AT(handle), size, AT(start), AT(rows), AT(&control->threshold)), report);
}

void ma97_factor_d(int kind, const int *start, const int *rows, double *values, void **handle, void **factor,
                   const struct control *control, struct report *report, double *scale) {
    *report = (struct report){.flag = *handle ? 0 : -1};
    if (!*handle) return;
    explain(CALL_PYTHON("ipopt_factor", AT(*handle), AT(values), AT(&control->threshold), AT(&report->negative),
                        AT(&report->flag)), report);
}

/* Ipopt reads the number of negative eigenvalues again after a solve. */
void ma97_solve_d(int job, int count, double *x, int stride, void **handle, void **factor,
                  const struct control *control, struct report *report) {
    *report = (struct report){0};
    explain(CALL_PYTHON("ipopt_solve", AT(*handle), count, AT(x), AT(&report->negative)), report);
}

void ma97_free_akeep_d(void **handle) {
    release_in_python("ipopt_release", AT(*handle));
    *handle = NULL;
}

void ma97_finalise_d(void **handle, void **factor) { ma97_free_akeep_d(handle); }

/* Ipopt wants to find this one, but never calls it. */
void ma97_factor_solve_d(void) {}
