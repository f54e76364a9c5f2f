/* The functions of Panua PARDISO that Clarabel loads. Each hands over to one in callback.py.
 *
 * Clarabel panics on an error code from any phase but the factorization. So a failed analysis is reported by the
 * factorization that follows it, and a failed solve gives NaN, which Clarabel ends with the status NumericalError. */
#include "embedding.h"

#include <math.h>
#include <string.h>

enum { ANALYSE = 11, FACTOR = 22, SOLVE = 33, RELEASE = -1 };
enum { INCONSISTENT_INPUT = -1, FACTORIZATION_FAILED = -4 };
enum { SYMMETRIC_INDEFINITE = -2, PARAMETERS = 64, ENTRIES_OF_L = 17 };

/* Clarabel only says that the step has failed, so the reason is printed here. */
static int has_failed(int status) {
    if (status && !was_interrupted) fprintf(stderr, "treekkt, as Clarabel's linear solver, has failed. %s\n", last_error);
    return status;
}

void pardisoinit_(intptr_t *handle, const int *type, const int *solver, int *iparm, double *dparm, int *error) {
    memset(handle, 0, PARAMETERS * sizeof *handle);
    memset(iparm, 0, PARAMETERS * sizeof *iparm);
    *error = 0;
}

void pardiso_(intptr_t *handle, const int *factors, const int *number, const int *type, const int *phase, const int *size,
              const double *values, const int *start, const int *rows, int *permutation, const int *count, int *iparm,
              const int *is_verbose, double *b, double *x, int *error, double *dparm) {
    *error = 0;
    if (*phase == RELEASE) {
        release_in_python("clarabel_release", *handle);
        *handle = 0;
    } else if (*phase == ANALYSE && *type == SYMMETRIC_INDEFINITE) {
        iparm[ENTRIES_OF_L] = *size; /* Clarabel subtracts the diagonal, even after a failure. */
        has_failed(CALL_PYTHON("clarabel_analyse", AT(handle), *size, AT(start), AT(rows), AT(iparm), *is_verbose));
    } else if (*phase == FACTOR) {
        if (!*handle || has_failed(CALL_PYTHON("clarabel_factor", *handle, AT(values)))) *error = FACTORIZATION_FAILED;
    } else if (*phase == SOLVE && *count == 1) {
        if (!*handle || has_failed(CALL_PYTHON("clarabel_solve", *handle, AT(b), AT(x))))
            for (int at = 0; at < *size; at++) x[at] = NAN;
    } else {
        fprintf(stderr, "treekkt stands in for PARDISO only as Clarabel calls it, not in phase %d for type %d\n", *phase, *type);
        *error = INCONSISTENT_INPUT;
    }
}

/* Clarabel wants to find these, but never calls them. */
void pardiso_chkmatrix_(void) {}
void pardiso_chkvec_(void) {}
void pardiso_printstats_(void) {}
