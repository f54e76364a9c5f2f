/* The entry points of AMD and METIS, for LD_PRELOAD. Each sends its graph to `treekkt run`, which answers or watches.
 *
 * The ordering is found in that other process. So the host needs no Python, and treekkt's own calls of these libraries
 * cannot come back here. protocol.py is the other end of the connection, and describes it. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <time.h>
#include <unistd.h>

enum { ANSWERED, WATCHED, PASSED_ON };
enum { AMD_INFO = 20, METIS_OK = 1, METIS_OPTIONS = 40 };

/* One call of a routine. Arrays that it does not have are NULL. Column j has `lengths[j]` indices, if there are any. */
struct call {
    const char *routine;
    int64_t width, size; /* The bytes of an integer, and the vertices. */
    const void *start, *lengths, *indices, *weights;
    int64_t entries;
    void *order, *position, *parent, *pivots, *front;
    double *info;
    int64_t verdict, status;
    int connection;
    double started;
};

/* While this is above 0, the thread's calls go straight to the real routines. */
static _Thread_local int depth;
static char server[sizeof(((struct sockaddr_un *)0)->sun_path) - 1];

/* The name is read at once, since a program may clear its environment. */
__attribute__((constructor)) static void find_server(void) {
    const char *name = getenv("TREEKKT_RUN_SOCKET");
    if (name) snprintf(server, sizeof server, "%s", name);
}

/* A treekkt inside the host calls this around its own use of AMD. */
void treekkt_run_pause(int change) { depth += change; }

/* Some routines cannot return an error, and a host that went on with another ordering would spoil the experiment. */
static void stop(const char *routine, const char *why) {
    fflush(NULL);
    fprintf(stderr, "treekkt: error: the program is stopped in %s, as %s\n", routine, why);
    _exit(2);
}

static void transfer(struct call *call, void *data, int64_t bytes, int is_sent) {
    for (char *at = data; bytes > 0;) {
        ssize_t done = is_sent ? send(call->connection, at, bytes, MSG_NOSIGNAL) : recv(call->connection, at, bytes, 0);
        if (done < 0 && errno == EINTR) continue;
        if (done <= 0) stop(call->routine, "`treekkt run` gives no answer");
        at += done;
        bytes -= done;
    }
}

static void send_block(struct call *call, const void *data, int64_t bytes) {
    if (!data) bytes = 0;
    transfer(call, &bytes, sizeof bytes, 1);
    transfer(call, (void *)data, bytes, 1);
}

static int64_t item(const void *array, int64_t width, int64_t at) {
    return width == 4 ? ((const int32_t *)array)[at] : ((const int64_t *)array)[at];
}

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
}

static void connect_to_server(struct call *call) {
    struct sockaddr_un address = {.sun_family = AF_UNIX}; /* An abstract name starts with a zero. */
    memcpy(address.sun_path + 1, server, strlen(server));
    socklen_t length = offsetof(struct sockaddr_un, sun_path) + 1 + strlen(server);
    call->connection = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    while (connect(call->connection, (struct sockaddr *)&address, length))
        if (errno != EINTR) stop(call->routine, "`treekkt run` cannot be reached");
}

/* Send the graph. Returns 1 if the call has been answered; else the real routine must run, and then `finish`. */
static int is_answered(struct call *call) {
    int64_t width = call->width, size = call->size;
    call->verdict = PASSED_ON;
    if (depth++ || size < 1 || !call->start || !call->indices || !call->order) return 0;
    if (!call->lengths) call->entries = item(call->start, width, size) - item(call->start, width, 0);
    if (call->entries < 0) return 0;

    connect_to_server(call);
    int64_t shape[] = {width, size};
    send_block(call, call->routine, strlen(call->routine));
    send_block(call, shape, sizeof shape);
    send_block(call, call->start, width * (size + !call->lengths));
    send_block(call, call->lengths, width * size);
    send_block(call, call->indices, width * call->entries);
    send_block(call, call->weights, width * size);
    send_block(call, call->info, AMD_INFO * sizeof(double));
    transfer(call, &call->verdict, sizeof call->verdict, 0);
    call->started = now();
    if (call->verdict == ANSWERED) {
        transfer(call, &call->status, sizeof call->status, 0);
        void *outputs[] = {call->order, call->position, call->parent, call->pivots, call->front};
        for (int at = 0; at < 5; at++)
            if (outputs[at]) transfer(call, outputs[at], width * size, 0);
        if (call->info) transfer(call, call->info, AMD_INFO * sizeof(double), 0);
        depth--;
    }
    if (call->verdict != WATCHED) close(call->connection);
    return call->verdict == ANSWERED;
}

/* Show the real routine's order to a server that watches, and wait until that has been counted. */
static void finish(struct call *call, int has_succeeded) {
    depth--;
    if (call->verdict != WATCHED) return;
    double seconds = now() - call->started;
    send_block(call, &seconds, sizeof seconds);
    send_block(call, has_succeeded ? call->order : NULL, call->width * call->size);
    transfer(call, &call->verdict, sizeof call->verdict, 0);
    close(call->connection);
}

/* Look a symbol up in the library that holds an address, and in its dependencies. */
static void *symbol_near(const void *address, const char *name) {
    Dl_info place;
    void *library = dladdr(address, &place) ? dlopen(place.dli_fname, RTLD_LAZY | RTLD_NOLOAD) : NULL;
    void *found = library ? dlsym(library, name) : NULL;
    if (library) dlclose(library);
    return found;
}

/* The routine that the caller would have got: a global one, or else one among the caller's own dependencies. */
static void *real_routine(const char *name, const void *ours, const void *caller) {
    static _Thread_local void *last;
    void *found = dlsym(RTLD_NEXT, name);
    if (!found) found = symbol_near(caller, name);
    if (found == ours) found = symbol_near(last, name); /* The last one has jumped here, so we seem to be the caller. */
    if (!found || found == ours) stop(name, "the real routine cannot be found");
    return last = found;
}
#define REAL(name) ((__typeof__(&name))real_routine(#name, (void *)name, __builtin_return_address(0)))

/* A library that is loaded with RTLD_DEEPBIND, as CasADi's and Julia's are, would pass us by. The call must stay a
 * jump, because dlopen searches the RUNPATH of whoever has called it. */
void *dlopen(const char *path, int flags) {
    void *(*real)(const char *, int) = dlsym(RTLD_NEXT, "dlopen");
#ifdef RTLD_DEEPBIND
    flags &= ~RTLD_DEEPBIND;
#endif
    return real(path, flags);
}

/* The first routine is the one for users. CHOLMOD and UMFPACK call the second, whose work arrays hold the tree. */
#define AMD(ORDER, CORE, Int) \
    Int ORDER(Int n, const Int *start, const Int *rows, Int *order, double *control, double *info) { \
        struct call call = {#ORDER, sizeof n, n, .start = start, .indices = rows, .order = order, .info = info}; \
        if (is_answered(&call)) return call.status; \
        int status = REAL(ORDER)(n, start, rows, order, control, info); /* Newer versions return an int. */ \
        finish(&call, status >= 0); \
        return status; \
    } \
    void CORE(Int n, Int *Pe, Int *Iw, Int *Len, Int room, Int used, Int *Nv, Int *Next, Int *Last, Int *Head, \
              Int *Elen, Int *Degree, Int *W, double *control, double *info) { \
        struct call call = {#CORE, sizeof n, n, .start = Pe, .lengths = Len, .indices = Iw, .entries = used, \
                            .order = Last, .position = Next, .parent = Pe, .pivots = Nv, .front = Elen, .info = info}; \
        if (is_answered(&call)) return; \
        REAL(CORE)(n, Pe, Iw, Len, room, used, Nv, Next, Last, Head, Elen, Degree, W, control, info); \
        finish(&call, 1); \
    }
AMD(amd_order, amd_2, int32_t)
AMD(amd_l_order, amd_l2, int64_t)

/* METIS 5 is built with either width, which shows in how many bytes its default options fill. METIS 4 gives 0. */
static int width_of_metis_5(const void *routine) {
    int (*set_defaults)(void *) = symbol_near(routine, "METIS_SetDefaultOptions");
    int64_t options[METIS_OPTIONS] = {0};
    if (!set_defaults) return 0;
    set_defaults(options);
    return options[METIS_OPTIONS - 1] ? 8 : 4;
}

/* The versions share this name and its arguments, except the fourth: the weights in 5, and the index base in 4. */
#define NODE_ND(NAME) \
    int NAME(void *n, void *start, void *neighbours, void *fourth, void *options, void *order, void *position) { \
        __typeof__(&NAME) real = REAL(NAME); \
        int newer = width_of_metis_5(real), width = newer ? newer : 4; \
        struct call call = {#NAME, width, item(n, width, 0), .start = start, .indices = neighbours, \
                            .weights = newer ? fourth : NULL, .order = order, .position = position}; \
        if (is_answered(&call)) return METIS_OK; \
        int status = real(n, start, neighbours, fourth, options, order, position); \
        finish(&call, !newer || status == METIS_OK); \
        return status; \
    }
#define NODE_WND(NAME) \
    void NAME(int *n, int *start, int *neighbours, int *weights, int *base, int *options, int *order, int *position) { \
        struct call call = {#NAME, 4, *n, .start = start, .indices = neighbours, .weights = weights, .order = order, \
                            .position = position}; \
        if (is_answered(&call)) return; \
        REAL(NAME)(n, start, neighbours, weights, base, options, order, position); \
        finish(&call, 1); \
    }
#define FOR_C_AND_FORTRAN(DEFINE, MIXED, UPPER, LOWER) DEFINE(MIXED) DEFINE(UPPER) DEFINE(LOWER) DEFINE(LOWER##_) DEFINE(LOWER##__)
FOR_C_AND_FORTRAN(NODE_ND, METIS_NodeND, METIS_NODEND, metis_nodend)
FOR_C_AND_FORTRAN(NODE_ND, METIS_EdgeND, METIS_EDGEND, metis_edgend)
FOR_C_AND_FORTRAN(NODE_WND, METIS_NodeWND, METIS_NODEWND, metis_nodewnd)
