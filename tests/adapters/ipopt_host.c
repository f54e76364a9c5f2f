/* A program that knows nothing of Python. It gives its arguments, as NAME VALUE pairs, to Ipopt, and solves
 * min sum (x_i - 1)^2 subject to x_i x_{i+1} = 4, twice. The optimum is near x = 2. */
#include <ctype.h>
#include <stdio.h>
#include <stdlib.h>

#include "IpStdCInterface.h"

enum { N = 301, M = N - 1 };

static bool objective(int n, double *x, bool is_new, double *value, void *data) {
    *value = 0;
    for (int i = 0; i < N; i++) *value += (x[i] - 1) * (x[i] - 1);
    return true;
}

static bool gradient(int n, double *x, bool is_new, double *values, void *data) {
    for (int i = 0; i < N; i++) values[i] = 2 * (x[i] - 1);
    return true;
}

static bool rows(int n, double *x, bool is_new, int m, double *values, void *data) {
    for (int i = 0; i < M; i++) values[i] = x[i] * x[i + 1];
    return true;
}

static bool jacobian(int n, double *x, bool is_new, int m, int count, int *row, int *column, double *values, void *data) {
    for (int at = 0; at < count; at++) {
        if (values) values[at] = x[at / 2 + 1 - at % 2];
        else row[at] = at / 2, column[at] = at / 2 + at % 2;
    }
    return true;
}

static bool hessian(int n, double *x, bool is_new, double weight, int m, double *y, bool is_new_y, int count, int *row,
                    int *column, double *values, void *data) {
    for (int at = 0; at < count; at++) {
        if (values) values[at] = at < N ? 2 * weight : y[at - N];
        else row[at] = at < N ? at : at - N + 1, column[at] = at < N ? at : at - N;
    }
    return true;
}

int main(int count, char **words) {
    for (int round = 0; round < 2; round++) { /* Between them, Ipopt unloads the bridge. */
        double x[N], lower[N], upper[N], four[M], value = 0;
        for (int i = 0; i < N; i++) x[i] = 3, lower[i] = 0, upper[i] = 10;
        for (int i = 0; i < M; i++) four[i] = 4;
        IpoptProblem problem = CreateIpoptProblem(N, lower, upper, M, four, four, 2 * M, N + M, 0, objective, rows,
                                                  gradient, jacobian, hessian);
        for (int at = 1; at + 1 < count; at += 2) {
            if (isdigit(words[at + 1][0])) AddIpoptIntOption(problem, words[at], atoi(words[at + 1]));
            else AddIpoptStrOption(problem, words[at], words[at + 1]);
        }
        int status = IpoptSolve(problem, x, NULL, &value, NULL, NULL, NULL, NULL);
        printf("status %d, objective %.5f\n", status, value);
        FreeIpoptProblem(problem);
    }
    return 0;
}
