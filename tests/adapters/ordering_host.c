/* Calls AMD and METIS 5 on an arrow whose tip is vertex 0, and prints what it gets. */
#include <metis.h>
#include <stdio.h>
#include <suitesparse/amd.h>

static void show(const char *what, int status, const int *order, const double *info) {
    printf("%s %d:", what, status);
    for (int at = 0; at < 4; at++) printf(" %d", order[at]);
    for (int at = 0; info && at <= AMD_DMAX; at++)
        if (at != AMD_MEMORY) printf(" %g", info[at]);
    printf("\n");
}

int main(void) {
    int start[] = {0, 4, 5, 5, 5}, rows[] = {0, 1, 2, 3, 0}, order[4] = {0}, position[4];
    double info[AMD_INFO];
    show("sorted", amd_order(4, start, rows, order, NULL, info), order, info);
    rows[0] = 3;
    rows[3] = 0;
    show("jumbled", amd_order(4, start, rows, order, NULL, info), order, info);
    rows[0] = 4;
    printf("invalid %d\n", amd_order(4, start, rows, order, NULL, NULL));

    idx_t size = 4, first[] = {1, 4, 5, 6, 7}, neighbours[] = {2, 3, 4, 1, 1, 1}, weights[] = {2, 1, 1, 3};
    idx_t options[METIS_NOPTIONS];
    METIS_SetDefaultOptions(options);
    options[METIS_OPTION_NUMBERING] = 1;
    int status = METIS_NodeND(&size, first, neighbours, weights, options, order, position);
    show("order", status, order, NULL);
    show("position", status, position, NULL);
    return 0;
}
