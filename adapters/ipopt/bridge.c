/* The functions that Ipopt loads for linear_solver=ma97. Each hands over to one Python callback.
 *
 * Of all interfaces that Ipopt can load, this one gives each solver a handle and says when it is done with it.
 * The structures are declared only as far as they are used. */
#include <stddef.h>

struct control { int one_based, on_singular, amalgamation; double room; int ordering, printing, scaling; double zero, threshold; };
struct report { int flag, other[9]; long entries, flops; int negative, fronts, pairs, ordering; };

enum request { ANALYSE, FACTOR, SOLVE, RELEASE };
typedef int (*handler)(int request, void **handle, int count, const int *start, const int *rows, double *values,
                       double threshold, int *negative);

/* Null once Python has begun to exit. */
handler treekkt_handler = NULL;

static void ask(int request, void **handle, int count, const int *start, const int *rows, double *values,
                double threshold, struct report *report) {
    *report = (struct report){0};
    report->flag = treekkt_handler ? treekkt_handler(request, handle, count, start, rows, values, threshold, &report->negative) : -1;
}

void ma97_default_control_d(struct control *control) { *control = (struct control){0}; }

void ma97_analyse_d(int check, int size, const int *start, const int *rows, double *values, void **handle,
                    const struct control *control, struct report *report, int *order) {
    ask(ANALYSE, handle, size, start, rows, NULL, control->threshold, report);
}

void ma97_factor_d(int kind, const int *start, const int *rows, double *values, void **handle, void **factor,
                   const struct control *control, struct report *report, double *scale) {
    ask(FACTOR, handle, 0, NULL, NULL, values, control->threshold, report);
}

/* Ipopt reads the number of negative eigenvalues again after a solve. */
void ma97_solve_d(int job, int count, double *x, int stride, void **handle, void **factor,
                  const struct control *control, struct report *report) {
    ask(SOLVE, handle, count, NULL, NULL, x, control->threshold, report);
}

void ma97_free_akeep_d(void **handle) {
    struct report report;
    ask(RELEASE, handle, 0, NULL, NULL, NULL, 0, &report);
}

void ma97_finalise_d(void **handle, void **factor) { ma97_free_akeep_d(handle); }

/* Ipopt wants to find this one, but never calls it. */
void ma97_factor_solve_d(void) {}
