/* Preloaded, this fails every file lock, as Lustre does when it is mounted with noflock. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <sys/syscall.h>
#include <unistd.h>

static int refuse(void) {
    errno = ENOSYS;
    return -1;
}

int flock(int file, int operation) { return refuse(); }

int lockf(int file, int command, off_t length) { return refuse(); }

int fcntl(int file, int command, ...) {
    va_list rest;
    va_start(rest, command);
    void *argument = va_arg(rest, void *);
    va_end(rest);
    switch (command) {
    case F_GETLK: case F_SETLK: case F_SETLKW:
    case F_OFD_GETLK: case F_OFD_SETLK: case F_OFD_SETLKW:
        return refuse();
    }
    return syscall(SYS_fcntl, file, command, argument);
}

int fcntl64(int file, int command, ...) __attribute__((alias("fcntl")));
int lockf64(int file, int command, off64_t length) __attribute__((alias("lockf")));
