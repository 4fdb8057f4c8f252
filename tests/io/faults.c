/* Preloaded to give the program a poor file system. Only files under FAULT_FOLDER are affected.

   FAULT_LACKS names calls that the file system lacks: fallocate, locks, or cross-node locks ("local").
   A process can also make its own n-th write fail, through fault_arm. FAULT_LOG records writes and syncs. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/uio.h>
#include <unistd.h>

#define REAL(name) ((long (*)())dlsym(RTLD_NEXT, name))
enum { FAILS, LIES, FALLS_SHORT, KEEPS_FAILING };
static int countdown, mode, broken;
static char path[4096];

/* Returns how many writes were still to go. */
int fault_arm(int count, int how) {
    int left = countdown;
    countdown = count, mode = how, broken = 0;
    return left;
}

static int ours(int descriptor) {
    char link[64];
    snprintf(link, sizeof link, "/proc/self/fd/%d", descriptor);
    ssize_t length = readlink(link, path, sizeof path - 1);
    path[length > 0 ? length : 0] = 0;
    return strstr(path, getenv("FAULT_FOLDER")) == path;
}

static int lacks(const char *call, int descriptor) {
    return getenv("FAULT_LACKS") && strstr(getenv("FAULT_LACKS"), call) && ours(descriptor);
}

static int fail(int number) { return errno = number, -1; }
static int is_due(void) { return broken || (countdown > 0 && --countdown == 0); }

static void note(const char *call, long offset, long size) {
    FILE *log = getenv("FAULT_LOG") ? fopen(getenv("FAULT_LOG"), "a") : NULL;
    if (log) fprintf(log, "%d %s %s %ld %ld\n", getpid(), call, strrchr(path, '/') + 1, offset, size), fclose(log);
}

ssize_t pwrite64(int descriptor, const void *data, size_t size, off64_t offset) {
    if (!ours(descriptor)) return REAL("pwrite64")(descriptor, data, size, offset);
    note("write", offset, size);
    if (!is_due()) return REAL("pwrite64")(descriptor, data, size, offset);
    if (mode == LIES) return size;
    if (mode == FALLS_SHORT) return REAL("pwrite64")(descriptor, data, size / 2, offset);
    broken = mode == KEEPS_FAILING;
    return fail(EDQUOT);
}

ssize_t pwrite(int descriptor, const void *data, size_t size, off_t offset) {
    return pwrite64(descriptor, data, size, offset);
}

int fdatasync(int descriptor) {
    if (!ours(descriptor)) return REAL("fdatasync")(descriptor);
    note("sync", 0, 0);
    return is_due() && mode != LIES ? fail(EIO) : 0;
}

int fallocate(int descriptor, int how, off_t offset, off_t size) {
    return lacks("fallocate", descriptor) ? fail(EOPNOTSUPP) : REAL("fallocate")(descriptor, how, offset, size);
}

int flock(int descriptor, int operation) {
    if (lacks("locks", descriptor)) return fail(ENOLCK);
    return lacks("local", descriptor) || lacks("flock", descriptor) ? 0 : REAL("flock")(descriptor, operation);
}

static int control(int descriptor, int command, va_list rest) {
    void *argument = va_arg(rest, void *);
    int locks = command == F_SETLK || command == F_SETLKW || command == F_OFD_SETLK;
    if (locks && lacks("locks", descriptor)) return fail(ENOLCK);
    return locks && lacks("local", descriptor) ? 0 : REAL("fcntl64")(descriptor, command, argument);
}

/* Which of the two a program calls depends on the C library that it was built with. */
#define CONTROL(name)                                  \
    int name(int descriptor, int command, ...) {       \
        va_list rest;                                  \
        va_start(rest, command);                       \
        int done = control(descriptor, command, rest); \
        va_end(rest);                                  \
        return done;                                   \
    }
CONTROL(fcntl)
CONTROL(fcntl64)
