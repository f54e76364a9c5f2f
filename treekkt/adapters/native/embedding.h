/* Calling treekkt from any program. Python is started on the first call, unless the host has one running.
 *
 * Python's functions are looked up by name, so neither its headers nor linking against it are needed.
 * settings.h is written by building.py. It defines LIBPYTHON and EXECUTABLE, two paths, and CONNECT, the Python code
 * that imports treekkt. */
#define _GNU_SOURCE
#include <stdatomic.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#include "settings.h"

#ifdef _WIN32
#include <windows.h>
#define RTLD_DEFAULT NULL
#define dlopen(path, flags) ((void *)LoadLibraryA(path))
#define dlsym(library, name) ((library) ? (void *)GetProcAddress(library, name) : NULL)
#define dlerror() LIBPYTHON " does not load"
#define sched_yield SwitchToThread
#else
#include <dlfcn.h>
#include <sched.h>
#endif

enum { ERROR_SIZE = 2048, OTHER_ERROR = 4, NO_PYTHON = 5 };
static _Thread_local int was_interrupted; /* In the thread's last call. */
static _Thread_local char last_error[ERROR_SIZE];

/* PyStatus, and more room than any version's PyConfig takes. */
struct status { int kind; const char *function, *message; int exit_code; };
struct config { int64_t room[1024]; };

static void *libpython;
static int (*_Atomic is_running)(void);
static void *_Atomic enter; /* The one way into Python: that function of entry.py. */

/* Each place of use looks its function up once. */
#define PYTHON(result, name, ...) \
    ({ static void *_Atomic found; if (!found) found = dlsym(libpython, #name); (result (*)(__VA_ARGS__))found; })

static int fail(const char *what, const char *why) {
    snprintf(last_error, ERROR_SIZE, "%s: %s", what, why ? why : "no reason is given");
    return 0;
}

/* Whenever `_signal` is first imported, Python takes Ctrl-C unless the host handles it. So that is done now, and undone. */
static const char keep_signals[] =
    "import _signal as s\n"
    "if s.getsignal(s.SIGINT) is s.default_int_handler: s.signal(s.SIGINT, s.SIG_DFL)";

/* An isolated Python leaves the host's locale alone, and ignores PYTHONHOME and PYTHONPATH. */
static int initialize(void) {
    static struct config config;
    char *arguments[] = {EXECUTABLE}; /* From this it finds its standard library and its virtual environment. */
    PYTHON(void, PyConfig_InitIsolatedConfig, void *)(&config);
    struct status status = PYTHON(struct status, PyConfig_SetBytesArgv, void *, intptr_t, char **)(&config, 1, arguments);
    if (!status.kind) status = PYTHON(struct status, Py_InitializeFromConfig, void *)(&config);
    PYTHON(void, PyConfig_Clear, void *)(&config);
    if (status.kind) return fail("Python does not start from " EXECUTABLE, status.message);
    PYTHON(int, PyRun_SimpleStringFlags, const char *, void *)(keep_signals, NULL);
    PYTHON(void *, PyEval_SaveThread, void)(); /* Any thread may take the GIL from now on. */
    return 1;
}

static int start_python(void) {
    libpython = RTLD_DEFAULT;
    if (!dlsym(libpython, "Py_IsInitialized")) {
        if (!LIBPYTHON[0]) return fail("Python cannot be started", EXECUTABLE " has no shared libpython");
        /* Globally, as extension modules look for Python's functions there. */
        if (!(libpython = dlopen(LIBPYTHON, RTLD_NOW | RTLD_GLOBAL))) return fail("Python cannot be loaded", dlerror());
    }
    if (!dlsym(libpython, "Py_InitializeFromConfig")) return fail("Python cannot be used", "the host's is too old");
    if (!PYTHON(int, Py_IsInitialized, void)() && !initialize()) return 0;
    is_running = PYTHON(int, Py_IsInitialized, void);
    return 1;
}

/* A start that has failed must not be tried again, so its reason is kept. */
static int start_python_once(void) {
    static atomic_flag busy = ATOMIC_FLAG_INIT;
    static char failure[ERROR_SIZE];
    while (atomic_flag_test_and_set(&busy)) sched_yield();
    if (failure[0]) snprintf(last_error, ERROR_SIZE, "%s", failure);
    else if (!is_running && !start_python()) snprintf(failure, ERROR_SIZE, "%s", last_error);
    atomic_flag_clear(&busy);
    return is_running != NULL;
}

struct exception { void *type, *value, *traceback; };

/* A host frees its solvers on the way out after Ctrl-C. The interrupt then waits, or they would leak. */
static _Thread_local int is_releasing;
static _Thread_local void *postponed;

static int raise_again(void *kept) {
    if (is_releasing && !postponed) {
        postponed = kept;
        return 0;
    }
    struct exception exception = *(struct exception *)kept;
    free(kept);
    PYTHON(void, PyErr_Restore, void *, void *, void *)(exception.type, exception.value, exception.traceback);
    return -1;
}

/* An exception that gets this far is the host's own, such as KeyboardInterrupt. It cannot pass through the C code
 * between us, so it is raised again as soon as the host's Python code goes on. */
static int interrupted(void) {
    struct exception *kept = malloc(sizeof *kept);
    if (kept) {
        PYTHON(void, PyErr_Fetch, void **, void **, void **)(&kept->type, &kept->value, &kept->traceback);
        if (PYTHON(int, Py_AddPendingCall, int (*)(void *), void *)(raise_again, kept)) free(kept);
    }
    PYTHON(void, PyErr_Clear, void)();
    fail("the call has not finished", "it was interrupted");
    was_interrupted = 1;
    return OTHER_ERROR;
}

/* CONNECT sets `enter`, or else `reason` to why it cannot. Returns 0 or an error code. */
static int import_treekkt(void) {
    enum { AS_A_FILE = 257 };
    void *names = PYTHON(void *, PyDict_New, void)();
    void *result = PYTHON(void *, PyRun_StringFlags, const char *, int, void *, void *, void *)(CONNECT, AS_A_FILE, names, names, NULL);
    int status = result ? 0 : interrupted();
    void *(*item)(void *, const char *) = PYTHON(void *, PyDict_GetItemString, void *, const char *);
    void *function = item(names, "enter"), *reason = item(names, "reason");
    if (function) {
        PYTHON(void, Py_IncRef, void *)(function);
        enter = function;
    } else if (!status) {
        fail("Python cannot import treekkt", reason ? PYTHON(char *, PyBytes_AsString, void *)(reason) : NULL);
        status = NO_PYTHON;
    }
    PYTHON(void, Py_DecRef, void *)(result);
    PYTHON(void, Py_DecRef, void *)(names);
    return status;
}

/* Returns 0 only if the Python function has run to its end. Else `last_error` has the text for the code. */
static int call_python(const char *function, int count, const int64_t *arguments) {
    if (!is_running && !start_python_once()) return NO_PYTHON;
    if (!is_running()) {
        fail("treekkt cannot be called", "the host has shut Python down");
        return NO_PYTHON;
    }
    int gil = PYTHON(int, PyGILState_Ensure, void)();
    /* A host may free its solver while an exception of its own is on its way. */
    struct exception pending;
    PYTHON(void, PyErr_Fetch, void **, void **, void **)(&pending.type, &pending.value, &pending.traceback);
    was_interrupted = 0;
    int status = enter ? 0 : import_treekkt();
    if (!status) {
        long long given = (intptr_t)arguments, error = (intptr_t)last_error;
        void *code = PYTHON(void *, PyObject_CallFunction, void *, const char *, ...)(enter, "yiLLi", function, count, given, error, ERROR_SIZE);
        status = code ? (int)PYTHON(long, PyLong_AsLong, void *)(code) : interrupted();
        PYTHON(void, Py_DecRef, void *)(code);
    }
    PYTHON(void, PyErr_Restore, void *, void *, void *)(pending.type, pending.value, pending.traceback);
    PYTHON(void, PyGILState_Release, int)(gil);
    return status;
}

/* This fails, without harm, for a solver that outlives a host that is Python. */
static inline void release_in_python(const char *function, int64_t handle) {
    is_releasing = 1;
    if (handle) call_python(function, 1, &handle);
    is_releasing = 0;
    if (postponed) PYTHON(int, Py_AddPendingCall, int (*)(void *), void *)(raise_again, postponed);
    postponed = NULL;
}

#define AT(pointer) ((int64_t)(intptr_t)(pointer))
#define CALL_PYTHON(function, ...) \
    call_python(function, sizeof((int64_t[]){__VA_ARGS__}) / sizeof(int64_t), (int64_t[]){__VA_ARGS__})
