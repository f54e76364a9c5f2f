/* Calling treekkt from any program. Python is started on the first call, unless the host has one running.
 *
 * Python's functions are looked up by name, so neither its headers nor linking against it are needed.
 * settings.h is written by building.py. It defines LIBPYTHON and EXECUTABLE, two paths, and CONNECT, the Python code
 * that imports treekkt. */
#define _GNU_SOURCE
#include <stdatomic.h>
#include <stdint.h>
#include <stdio.h>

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

enum { ERROR_SIZE = 2048, NO_PYTHON = 5 };
static _Thread_local char last_error[ERROR_SIZE];

/* The one way into Python, `enter` of entry.py. Every argument is an integer or an address. */
typedef int (*entry)(const char *function, int count, const int64_t *arguments, char *error, int error_size);

/* PyStatus, and more room than any version's PyConfig takes. */
struct status { int kind; const char *function, *message; int exit_code; };
struct config { int64_t room[1024]; };

static void *libpython;
static int (*_Atomic is_running)(void);
static _Atomic(entry) enter;

#define PYTHON(result, name, ...) ((result (*)(__VA_ARGS__))dlsym(libpython, #name))

static int fail(const char *what, const char *why) {
    snprintf(last_error, ERROR_SIZE, "%s: %s", what, why ? why : "no reason is given");
    return 0;
}

/* An isolated Python leaves the host's signals and locale alone, and ignores PYTHONHOME and PYTHONPATH. */
static int initialize(void) {
    static struct config config;
    char *arguments[] = {EXECUTABLE}; /* From this it finds its standard library and its virtual environment. */
    PYTHON(void, PyConfig_InitIsolatedConfig, void *)(&config);
    struct status status = PYTHON(struct status, PyConfig_SetBytesArgv, void *, intptr_t, char **)(&config, 1, arguments);
    if (!status.kind) status = PYTHON(struct status, Py_InitializeFromConfig, void *)(&config);
    PYTHON(void, PyConfig_Clear, void *)(&config);
    if (status.kind) return fail("Python does not start from " EXECUTABLE, status.message);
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

/* CONNECT sets `address` to that of the entry, or `reason` to why there is none. */
static int import_treekkt(void) {
    enum { AS_A_FILE = 257 };
    int gil = PYTHON(int, PyGILState_Ensure, void)();
    void *names = PYTHON(void *, PyDict_New, void)();
    void *result = PYTHON(void *, PyRun_StringFlags, const char *, int, void *, void *, void *)(CONNECT, AS_A_FILE, names, names, NULL);
    void *(*item)(void *, const char *) = PYTHON(void *, PyDict_GetItemString, void *, const char *);
    void *address = item(names, "address"), *reason = item(names, "reason");
    if (address) enter = (entry)PYTHON(void *, PyLong_AsVoidPtr, void *)(address);
    else fail("Python cannot import treekkt", reason ? PYTHON(char *, PyBytes_AsString, void *)(reason) : NULL);
    PYTHON(void, PyErr_Clear, void)();
    PYTHON(void, Py_DecRef, void *)(result);
    PYTHON(void, Py_DecRef, void *)(names);
    PYTHON(void, PyGILState_Release, int)(gil);
    return address != NULL;
}

/* Returns what the Python function does, or an error code with its text in `last_error`. */
static int call_python(const char *function, int count, const int64_t *arguments) {
    if (!is_running && !start_python_once()) return NO_PYTHON;
    if (!is_running()) {
        fail("treekkt cannot be called", "the host has shut Python down");
        return NO_PYTHON;
    }
    if (!enter && !import_treekkt()) return NO_PYTHON;
    return enter(function, count, arguments, last_error, ERROR_SIZE);
}

#define AT(pointer) ((int64_t)(intptr_t)(pointer))
#define CALL_PYTHON(function, ...) \
    call_python(function, sizeof((int64_t[]){__VA_ARGS__}) / sizeof(int64_t), (int64_t[]){__VA_ARGS__})
