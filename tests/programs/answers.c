/* `answers GROUP [hop]`: makes system calls, and prints each with its answer.
 *
 * On Linux it has to print the same. In the middle of each group is a place for a hop. */
#define _GNU_SOURCE
#include <dirent.h>
#include <elf.h>
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <semaphore.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/auxv.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/sysinfo.h>
#include <sys/time.h>
#include <sys/times.h>
#include <sys/uio.h>
#include <sys/utsname.h>
#include <time.h>
#include <unistd.h>

/* musl makes these names stand for others. */
#undef pread64
#undef pwrite64
#undef prlimit64
#undef getdents64
#define CALL(name, ...) raw(SYS_##name, (long[6]){__VA_ARGS__})
/* Prints the answer, which for an error is its negative number. */
#define ASK(name, ...) printf(#name "(" #__VA_ARGS__ ") = %ld\n", CALL(name, __VA_ARGS__))
#define SHOW(value) printf(#value " = %ld\n", (long)(value))
/* For what Baton answers otherwise than the host, by design. */
#define EXPECT(value, expected) if (!on_host && (long)(value) != (long)(expected)) printf("not " #expected ": "), SHOW(value)
/* Whether a statement takes at least 40 ms. */
#define WAITS(statement) { double start = now(CLOCK_MONOTONIC); statement; SHOW(now(CLOCK_MONOTONIC) - start >= 0.04); }

#define P(pointer) (long)(pointer)
#define WILD 8
#define CLOSED 200
#define RW (PROT_READ | PROT_WRITE)
#define ANONYMOUS (MAP_PRIVATE | MAP_ANONYMOUS)
enum { WAIT = 0, WAKE = 1, WAIT_BITSET = 9, NO_REPLACE = 0x100000, SET_FS = 0x1002, GET_FS = 0x1003 };

static int on_host;
static char buffer[5000];
static const struct timespec nap = {0, 50000000}, impossible = {0, 1000000000};

static long raw(long number, const long *args) {
    long answer = syscall(number, args[0], args[1], args[2], args[3], args[4], args[5]);
    return answer == -1 ? -errno : answer;
}

static double now(clockid_t clock) {
    struct timespec time;
    clock_gettime(clock, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

/* The test answers this line with a hop, and then with the file `go`. */
static void hop(void) {
    struct utsname before, after;
    uname(&before);
    puts("ready");
    while (!on_host && access("go", F_OK)) usleep(5000);
    uname(&after);
    EXPECT(strcmp(before.version, after.version) != 0, 1);
}

static void reading(void) {
    int fd = open("text", O_RDONLY), dir = open(".", O_RDONLY);
    struct iovec parts[] = {{buffer, 2}, {buffer + 10, 3}}, negative = {buffer, -1};
    ASK(read, fd, P(buffer), 6);
    hop();
    ASK(readv, fd, P(parts), 2), ASK(pread64, fd, P(buffer + 20), 4, 1), ASK(lseek, fd, 0, SEEK_CUR);
    printf("%s|%s|%s\n", buffer, buffer + 10, buffer + 20);
    ASK(read, fd, WILD, 1), ASK(read, CLOSED, P(buffer), 1), ASK(read, dir, P(buffer), 1), ASK(read, 0, P(buffer), 1);
    ASK(readv, fd, WILD, 1), ASK(readv, fd, P(parts), 5000), ASK(readv, fd, P(&negative), 1), ASK(readv, CLOSED, 0, 0);
    ASK(pread64, fd, P(buffer), 1, -1), ASK(pread64, fd, P(buffer), 1, 9999), ASK(pread64, 1, P(buffer), 1, 0);
    ASK(lseek, fd, -3, SEEK_END), ASK(read, fd, P(buffer), 99), ASK(read, fd, P(buffer), 99), ASK(lseek, fd, 9999, SEEK_SET);
    ASK(lseek, fd, -1, SEEK_SET), ASK(lseek, fd, 0, 9), ASK(lseek, 1, 0, SEEK_CUR), ASK(lseek, CLOSED, 0, 0);
    ASK(lseek, fd, 2, SEEK_DATA), ASK(lseek, fd, 2, SEEK_HOLE), ASK(lseek, fd, 9999, SEEK_DATA);
    char *large = malloc(4 << 20);
    ASK(read, open("large", O_RDONLY), P(large), 4 << 20), SHOW(large[(3 << 20) - 1]);
}

static void writing(void) {
    struct iovec parts[] = {{"two ", 4}, {"parts\n", 6}};
    hop();
    ASK(write, 1, P("one\n"), 4), ASK(writev, 2, P(parts), 2), ASK(write, 1, WILD, 0);
    ASK(write, 1, WILD, 1), ASK(write, 1, -4096, 9000), ASK(write, CLOSED, P("a"), 1), ASK(write, open("text", O_RDONLY), P("a"), 1);
    ASK(writev, 1, WILD, 1), ASK(writev, 1, P(parts), 5000), ASK(writev, CLOSED, P(parts), 1);
    ASK(ioctl, 3, TIOCGWINSZ, P(buffer)), ASK(ioctl, CLOSED, TIOCGWINSZ, P(buffer)), ASK(ioctl, 3, FIOCLEX), ASK(fcntl, 3, F_GETFD);
    EXPECT(CALL(ioctl, 1, TIOCGWINSZ, P(buffer)), 0);
    for (int at = 0; at < 5000; at++) buffer[at] = at % 50 == 49 ? '\n' : 'a' + at % 23;
    struct iovec slices[] = {{buffer, 5000}, {buffer, 0}, {buffer + 7, 4993}};
    ASK(write, 1, P(buffer), 5000), ASK(writev, 1, P(slices), 3), ASK(pwrite64, 1, P(buffer), 1, 0), ASK(pwrite64, 3, P(buffer), 1, 0), ASK(pwrite64, 1, P(buffer), 1, -1);
    ASK(pread64, 3, P(buffer), 9, -1ul >> 1);
}

static void descriptors(void) {
    struct flock lock = {.l_type = F_RDLCK};
    ASK(close, 0), ASK(close, 0), ASK(open, P("text"), O_RDONLY | O_CLOEXEC), ASK(dup, 0), ASK(dup2, 0, 9), ASK(dup3, 0, 12, O_CLOEXEC);
    ASK(fcntl, 0, F_DUPFD, 9), ASK(fcntl, 0, F_DUPFD_CLOEXEC, 30), ASK(fcntl, 0, F_SETFL, O_NONBLOCK | O_RDWR), ASK(read, 9, P(buffer), 5);
    hop();
    ASK(lseek, 3, 0, SEEK_CUR), ASK(fcntl, 10, F_GETFL), ASK(close, 0), ASK(read, 30, P(buffer), 5), ASK(dup2, 1, 9), ASK(write, 9, P("9\n"), 2);
    ASK(fcntl, 3, F_GETFD), ASK(fcntl, 12, F_GETFD), ASK(fcntl, 30, F_GETFD), ASK(fcntl, 3, F_SETFD, FD_CLOEXEC), ASK(fcntl, 3, F_GETFD);
    ASK(dup, CLOSED), ASK(dup2, CLOSED, 5), ASK(dup2, 3, 3), ASK(dup2, 3, -1), ASK(dup3, 3, 3, 0), ASK(dup3, 3, 4, 1);
    ASK(fcntl, CLOSED, F_GETFL), ASK(fcntl, 3, 9999), ASK(fcntl, 3, F_DUPFD, -1), ASK(close, -1);
    ASK(fcntl, 3, F_SETLK, P(&lock)), ASK(fcntl, 3, F_GETLK, P(&lock)), SHOW(lock.l_type), ASK(fcntl, 3, F_SETLK, WILD);
    struct flock wrong[] = {{F_RDLCK, 77}, {F_RDLCK, SEEK_SET, -1}, {F_RDLCK, SEEK_END, 0, -999}, {F_RDLCK, SEEK_SET, 9, -1ul >> 1}};
    for (int at = 0; at < 4; at++) ASK(fcntl, 3, F_SETLK, P(&wrong[at]));
    lock.l_type = F_WRLCK, ASK(fcntl, 3, F_SETLK, P(&lock));
    ASK(read, open("text", O_PATH), P(buffer), 1);
    while (!on_host && open("text", O_RDONLY) >= 0) {}
    EXPECT(CALL(open, P("text")), -EMFILE);
}

static void paths(void) {
    struct stat text, other, again;
    int dir = open(".", O_RDONLY | O_DIRECTORY), fd = open("text", O_RDONLY);
    ASK(stat, P("text"), P(&text)), ASK(lstat, P("other"), P(&other));
    hop();
    ASK(fstat, fd, P(&again)), SHOW(text.st_ino != other.st_ino), SHOW(text.st_ino == again.st_ino && text.st_dev == again.st_dev);
    SHOW(S_ISREG(text.st_mode)), SHOW(text.st_size), SHOW(text.st_nlink);
    ASK(newfstatat, dir, P(""), P(&again), AT_EMPTY_PATH), SHOW(S_ISDIR(again.st_mode)), ASK(newfstatat, dir, P("./text"), P(&again), 0);
    ASK(stat, P("none"), P(&text)), ASK(stat, P(""), P(&text)), ASK(stat, P("text/"), P(&text)), ASK(stat, P("text"), WILD), ASK(lstat, WILD, P(&text));
    ASK(fstat, CLOSED, P(&text)), ASK(fstat, fd, WILD), ASK(newfstatat, fd, P("text"), P(&text), 0), ASK(newfstatat, dir, P("text"), P(&text), 1);
    ASK(openat, dir, P("other"), O_RDONLY), ASK(openat, CLOSED, P("other"), O_RDONLY), ASK(openat, fd, P("other"), O_RDONLY);
    ASK(open, P("none")), ASK(open, WILD), ASK(open, P("text/a")), ASK(open, P("text"), O_DIRECTORY), ASK(open, P("."), O_WRONLY);
    ASK(open, P("text"), O_CREAT | O_EXCL, 0600), ASK(open, P(memset(buffer, 'a', 300))), ASK(open, P(memset(buffer, '/', 4500)));
    ASK(access, P("text"), R_OK), ASK(access, P("text"), X_OK), ASK(access, P("none"), F_OK), ASK(access, P("text"), 8), ASK(access, P("."), X_OK);
    ASK(faccessat, dir, P("text"), R_OK), ASK(faccessat, fd, P("text"), R_OK);
    ASK(readlink, P("text"), P(buffer), 9), ASK(readlink, P("none"), P(buffer), 9), ASK(readlinkat, dir, P("none"), P(buffer), 0);
    ASK(chdir, P(".")), ASK(chdir, P("text")), ASK(chdir, P("none")), ASK(fchdir, dir), ASK(fchdir, fd), ASK(fchdir, CLOSED);
    ASK(chdir, P("/")), ASK(getcwd, P(buffer), 99), puts(buffer), ASK(getcwd, P(buffer), 1), ASK(getcwd, WILD, 99);
    EXPECT(CALL(open, P("text"), O_WRONLY), -EROFS);
    EXPECT(CALL(open, P("new"), O_CREAT), -EROFS);
    EXPECT(CALL(access, P("text"), W_OK), -EROFS);
}

static void listing(void) {
    int dir = open(".", O_RDONLY), count = 0, same = 1, letters = 0;
    struct dirent *entry = (struct dirent *)buffer;
    struct stat status;
    ASK(getdents64, dir, P(buffer), 8), ASK(getdents64, dir, WILD, 999), ASK(getdents64, open("text", O_RDONLY), P(buffer), 999);
    /* The buffer holds one entry at a time. */
    while (CALL(getdents64, dir, P(buffer), 40) > 0) {
        if (entry->d_name[0] == '.' || !strcmp(entry->d_name, "go")) continue;
        same &= !stat(entry->d_name, &status) && (on_host || status.st_ino == entry->d_ino);
        letters += strlen(entry->d_name);
        if (++count == 2) hop();
    }
    SHOW(count), SHOW(letters), SHOW(same), ASK(lseek, dir, 0, SEEK_SET), SHOW(CALL(getdents64, dir, P(buffer), 999) > 0);
}

static void memory(void) {
    long end = CALL(brk, 0);
    char *area = mmap(NULL, 3 * 4096, RW, ANONYMOUS, -1, 0);
    char *lazy = mmap(NULL, 1 << 30, RW, ANONYMOUS | MAP_NORESERVE, -1, 0);
    char *vast = mmap(NULL, 1l << 40, PROT_NONE, ANONYMOUS, -1, 0), *middle = vast + (1l << 39);
    SHOW(CALL(brk, end + 9000) - end), SHOW(CALL(brk, 1) - end), SHOW(CALL(brk, 1l << 60) - end), ASK(mprotect, P(middle), 4096, RW);
    ((char *)end)[8999] = area[0] = area[4096] = area[8192] = lazy[1 << 29] = *middle = 7;
    hop();
    SHOW(((char *)end)[8999] + area[8192] + lazy[1 << 29] + lazy[1 << 28] + *middle), SHOW(CALL(brk, end) - end);
    ASK(write, 1, P(vast), 1), ASK(munmap, P(vast), 1l << 40), ASK(munmap, P(area + 4096), 4096), ASK(mprotect, P(area), 8192, PROT_READ);
    SHOW(mmap(area + 4096, 4096, RW, ANONYMOUS, -1, 0) == area + 4096), SHOW(area[4096]), ASK(mmap, P(area), 4096, RW, ANONYMOUS | NO_REPLACE, -1);
    SHOW(mmap(area, 4096, RW, ANONYMOUS | MAP_FIXED, -1, 0) == area), SHOW(area[0]);
    ASK(mprotect, P(area), 1, PROT_READ), ASK(getcwd, P(area), 4096), ASK(mprotect, P(area + 1), 1, RW), ASK(mprotect, P(area), 1, 0x100);
    char *first = mmap(NULL, 1 << 20, RW, ANONYMOUS, -1, 0);
    munmap(first, 1 << 20), SHOW(mmap(NULL, 1 << 20, RW, ANONYMOUS, -1, 0) == first);
    ASK(mmap, 0, 0, RW, ANONYMOUS, -1), ASK(mmap, 0, 1, RW, MAP_ANONYMOUS, -1), ASK(mmap, 0, 1l << 60, RW, ANONYMOUS, -1), ASK(mmap, 0, 1, RW, MAP_PRIVATE, CLOSED);
    ASK(mmap, P(area + 1), 1, RW, ANONYMOUS | MAP_FIXED, -1), ASK(mmap, 0, 1, RW, ANONYMOUS, -1, 1), ASK(munmap, P(area + 1), 1), ASK(munmap, P(area), 0);
    EXPECT(CALL(mmap, 0, 1, PROT_READ, MAP_PRIVATE, open("text", O_RDONLY)), -ENODEV);
    EXPECT(CALL(mmap, 0, 1 << 30, RW, ANONYMOUS, -1), -ENOMEM);
}

static void stack_of_thread(void) {
    pthread_attr_t attributes;
    void *lowest;
    size_t size;
    /* glibc looks in /proc, and fails without it. musl probes with mremap. */
    if (pthread_getattr_np(pthread_self(), &attributes)) return;
    pthread_attr_getstack(&attributes, &lowest, &size);
    EXPECT(size >= 64 << 10 && (char *)lowest < (char *)&size && (char *)&size < (char *)lowest + size, 1);
}

static void remapping(void) {
    char *area = mmap(0, 8 << 12, RW, ANONYMOUS, -1, 0), *sparse = mmap(0, 1L << 30, RW, ANONYMOUS | MAP_NORESERVE, -1, 0);
    strcpy(area, "kept"), strcpy(sparse + 5000000, "far"), stack_of_thread();
    ASK(mremap, P(area), 4096, 8192), ASK(mremap, P(area + 1), 4096, 4096), ASK(mremap, P(area), 4096, 0);
    EXPECT(CALL(mremap, P(area), 1L << 46, 4096), -EINVAL);
    ASK(mremap, P(area), 4096, 4096, 64), ASK(mremap, P(area), 8192, 8192, MREMAP_FIXED, P(sparse));
    ASK(mremap, P(area), 8192, 8192, MREMAP_MAYMOVE | MREMAP_FIXED, P(area + 4096));
    SHOW(CALL(mremap, P(area), 8 << 12, 2 << 12) == P(area)), ASK(mremap, P(area + 8192), 4096, 8192);
    SHOW(CALL(mremap, P(area), 2 << 12, 4 << 12) == P(area)), SHOW(area[3 << 12]);
    char *moved = (char *)CALL(mremap, P(area), 4096, 1 << 20, MREMAP_MAYMOVE);
    mprotect(sparse, 1L << 30, PROT_NONE);
    sparse = (char *)CALL(mremap, P(sparse), 1L << 29, 1L << 31, MREMAP_MAYMOVE);
    hop();
    SHOW(moved != area), puts(moved), SHOW(moved[500000]), ASK(mprotect, P(area), 4096, RW);
    ASK(mprotect, P(sparse), 1 << 23, RW), puts(sparse + 5000000);
    SHOW(CALL(mremap, P(moved), 1 << 20, 4096, MREMAP_MAYMOVE | MREMAP_FIXED, P(area)) == P(area)), puts(area);
}

static void pseudo_devices(void) {
    int null = open("/dev/null", O_WRONLY | O_CREAT | O_TRUNC, 0666), zero = open("/dev/zero", O_RDWR);
    int random = open("/dev/urandom", O_RDONLY);
    struct iovec parts[] = {{"ab", 2}, {"c", 1}};
    struct stat status;
    hop();
    ASK(write, null, P("text"), 4), ASK(writev, null, P(parts), 2), ASK(read, null, P(buffer), 4);
    ASK(read, open("/dev/null", O_RDONLY), P(buffer), 4), ASK(lseek, null, 9, SEEK_SET), SHOW(isatty(null));
    strcpy(buffer, "text"), ASK(read, zero, P(buffer), 3), SHOW(buffer[0]), SHOW(buffer[3]), ASK(read, zero, WILD, 3);
    SHOW(*(char *)mmap(0, 4096, RW, MAP_PRIVATE, zero, 0)), ASK(lseek, null, 0, 77);
    ASK(mmap, 0, 4096, RW, MAP_SHARED, open("/dev/zero", O_RDONLY));
    ASK(read, random, P(buffer), 32), SHOW(memcmp(buffer, buffer + 16, 16) != 0), ASK(write, random, P("a"), 1);
    fstat(null, &status), SHOW(status.st_mode), SHOW(status.st_rdev), ASK(access, P("/dev/zero"), W_OK);
}

static void clocks(void) {
    struct timespec time_spec;
    struct timeval time_value;
    struct rusage usage;
    struct tms ticks;
    double before = now(CLOCK_MONOTONIC);
    hop();
    /* The C library asks the vDSO, and `syscall` the kernel. */
    for (int id = 0; id < 8; id++) {
        double first = now(id);
        ASK(clock_gettime, id, P(&time_spec)), ASK(clock_getres, id, 0);
        double second = time_spec.tv_sec + time_spec.tv_nsec / 1e9;
        SHOW(first <= second && second <= now(id) && first > 0);
    }
    SHOW(now(CLOCK_MONOTONIC) > before), ASK(gettimeofday, P(&time_value), 0), SHOW(labs(time_value.tv_sec - time(NULL)) < 30);
    gettimeofday(&time_value, NULL), SHOW(labs(time_value.tv_sec - CALL(time, 0)) < 30);
    ASK(clock_gettime, 99, P(&time_spec)), ASK(clock_gettime, 1, WILD), ASK(clock_getres, 99, 0), ASK(gettimeofday, WILD, 0), ASK(time, WILD);
    SHOW(clock_gettime(99, &time_spec)), SHOW(errno);
    clock_t used = clock();
    usleep(600000), SHOW(clock() - used < CLOCKS_PER_SEC / 2);
    while (clock() - used < CLOCKS_PER_SEC / 20) {}
    ASK(getrusage, RUSAGE_SELF, P(&usage)), SHOW(usage.ru_utime.tv_sec + usage.ru_utime.tv_usec + usage.ru_stime.tv_usec > 0), SHOW(usage.ru_maxrss > 0);
    SHOW(CALL(times, P(&ticks)) > 0), SHOW(ticks.tms_utime + ticks.tms_stime > 0), ASK(times, WILD), ASK(getrusage, 9, P(&usage)), ASK(getrusage, 0, WILD);
}

static void waiting(void) {
    struct pollfd watched[] = {{open("text", O_RDONLY), POLLIN}, {CLOSED, POLLIN}, {-1, POLLIN}, {1, POLLOUT}};
    struct timespec left = nap, until;
    struct timeval micros = {0, 50000};
    unsigned long set = 1 << 3, closed = 1 << 20;
    int word = 1;
    sem_t semaphore;
    hop();
    WAITS(ASK(nanosleep, P(&nap), 0)) WAITS(ASK(clock_nanosleep, CLOCK_REALTIME, 0, P(&nap), 0)) WAITS(ASK(poll, 0, 0, 50))
    WAITS(ASK(select, 0, 0, 0, 0, P(&micros))) WAITS(ASK(ppoll, 0, 0, P(&left), 0, 8)) SHOW(micros.tv_usec + left.tv_nsec);
    left = nap;
    WAITS(ASK(pselect6, 0, 0, 0, 0, P(&left))) WAITS(ASK(futex, P(&word), WAIT, 1, P(&nap)))
    sem_init(&semaphore, 0, 0);
    WAITS(clock_gettime(CLOCK_REALTIME, &until); until.tv_sec++; until.tv_nsec = until.tv_nsec / 2; SHOW(sem_timedwait(&semaphore, &until)); SHOW(errno))
    ASK(clock_nanosleep, CLOCK_REALTIME, TIMER_ABSTIME, P(&until), 0), ASK(sched_yield);
    ASK(poll, P(watched), 4, -1), printf("%d %d %d %d\n", watched[0].revents, watched[1].revents, watched[2].revents, watched[3].revents);
    ASK(select, 4, P(&set), 0, 0, 0), SHOW(set), ASK(select, 21, P(&closed), 0, 0, 0), ASK(select, -1, 0, 0, 0, 0), ASK(select, 4, WILD, 0, 0, 0);
    ASK(nanosleep, P(&impossible), 0), ASK(nanosleep, WILD, 0), ASK(clock_nanosleep, 99, 0, P(&nap), 0), ASK(poll, WILD, 1, 0);
    ASK(ppoll, 0, 0, P(&impossible), 0, 8), ASK(pselect6, 0, 0, 0, 0, P(&impossible));
    ASK(futex, P(&word), WAIT, 2, 0), ASK(futex, P(&word), WAKE, 1), ASK(futex, P(&word) + 1, WAKE, 1), ASK(futex, WILD, WAIT, 1, 0);
    ASK(futex, P(&word), WAIT_BITSET, 1, P(&nap), 0, 0), ASK(futex, P(&word), 99), ASK(futex, WILD, WAKE, 1);
    /* A wait with a mask of its own lets a pending signal in, and that ends this group. */
    unsigned long term = 1 << (SIGTERM - 1), none = 0;
    long masks[][2] = {{P(&term), 8}, {P(&none), 4}};
    struct timespec zero = {0};
    CALL(rt_sigprocmask, SIG_BLOCK, P(&term), 0, 8), CALL(kill, getpid(), SIGTERM);
    ASK(ppoll, 0, 0, P(&zero), P(&none), 4), ASK(pselect6, 0, 0, 0, 0, P(&zero), P(masks[0])), ASK(pselect6, 0, 0, 0, 0, P(&zero), P(masks[1]));
    ASK(ppoll, 0, 0, P(&zero), P(&none), 8);
}

static void handler(int signal) { (void)signal; }

static void signals(void) {
    long id = getpid(), ignore[4] = {(long)SIG_IGN}, old[4], set = 1 << (SIGTERM - 1), old_set;
    ASK(rt_sigaction, SIGUSR1, P(ignore), 0, 8), ASK(rt_sigprocmask, SIG_SETMASK, P(&set), 0, 8), ASK(kill, id, SIGTERM);
    hop();
    ASK(rt_sigaction, SIGUSR1, 0, P(old), 8), SHOW(old[0]), ASK(rt_sigprocmask, SIG_BLOCK, 0, P(&old_set), 8), SHOW(old_set);
    ASK(tkill, id, SIGUSR1), ASK(tgkill, id, id, SIGCHLD), ASK(kill, id, 0), ASK(kill, id, 99), ASK(kill, 0x7ffffff0, 0), ASK(tkill, -1, 0), ASK(tgkill, id, 0x7ffffff0, 0);
    ASK(rt_sigaction, SIGKILL, P(ignore), 0, 8), ASK(rt_sigaction, 0, 0, 0, 8), ASK(rt_sigaction, 1, 0, 0, 4), ASK(rt_sigaction, 1, WILD, 0, 8);
    ASK(rt_sigprocmask, 9, P(&set), 0, 8), ASK(rt_sigprocmask, 0, WILD, 0, 8), ASK(rt_sigprocmask, 0, 0, 0, 4);
    signal(SIGUSR2, handler);
    EXPECT(CALL(kill, id, SIGUSR2), -ENOSYS);
    ASK(rt_sigprocmask, SIG_UNBLOCK, P(&set), 0, 8);
}

static void itself(void) {
    struct utsname names;
    struct rlimit limit;
    long id = CALL(getpid), base, random[2] = {0};
    CALL(umask, 0123);
    hop();
    ASK(umask, 0), SHOW(CALL(getpid) == id), SHOW(CALL(gettid) == id), SHOW(CALL(set_tid_address, 0) == id), SHOW(CALL(getppid) != id), SHOW(CALL(getpgrp) >= 0);
    SHOW(CALL(getuid) == getauxval(AT_UID) && CALL(geteuid) == getauxval(AT_EUID) && CALL(getgid) == getauxval(AT_GID) && CALL(getegid) == getauxval(AT_EGID));
    ASK(uname, P(&names)), printf("%s %s %d\n", names.sysname, names.machine, atoi(names.release) >= 4), ASK(uname, WILD);
    puts(basename((char *)getauxval(AT_EXECFN))), SHOW(getauxval(AT_PAGESZ)), SHOW(getauxval(AT_CLKTCK));
    ASK(getrlimit, RLIMIT_STACK, P(&limit)), ASK(prlimit64, 0, RLIMIT_STACK, P(&limit), 0), ASK(getrlimit, 99, P(&limit)), ASK(getrlimit, 0, WILD);
    EXPECT(limit.rlim_cur, 8 << 20);
    ASK(prlimit64, 0, RLIMIT_NOFILE, 0, P(&limit)), ASK(prlimit64, 0x7ffffff0, 0, 0, P(&limit));
    EXPECT(limit.rlim_cur, 256);
    EXPECT(CALL(prlimit64, 0, RLIMIT_STACK, P(&limit), 0), -EPERM);
    ASK(arch_prctl, GET_FS, P(&base)), SHOW(*(long *)base == base), ASK(arch_prctl, SET_FS, 1l << 62), ASK(arch_prctl, 9, 0);
    ASK(getrandom, P(random), 16, 0), SHOW(random[0] != random[1]), ASK(getrandom, WILD, 1, 0), ASK(getrandom, P(random), 1, 99);
    struct sysinfo system;
    unsigned long cpus[128] = {0};
    ASK(sysinfo, P(&system)), SHOW(system.freeram > 0 && system.freeram < system.totalram && system.procs > 0 && system.uptime > 0), ASK(sysinfo, WILD);
    SHOW(CALL(sched_getaffinity, 0, sizeof cpus, P(cpus)) > 0), ASK(sched_getaffinity, 0, 3, P(cpus)), ASK(sched_getaffinity, 0, sizeof cpus, WILD);
    EXPECT(__builtin_popcountl(cpus[0]), 1);
    SHOW(raw(9999, (long[6]){0}));
    EXPECT(CALL(fork), -ENOSYS);
    CALL(exit, 0x142);
}

static void aborts(void) { hop(), abort(); }
static void breakpoint(void) { hop(); __asm__ volatile("int3"); }
static void exits(void) { hop(), CALL(exit_group, 0x107); }
static void pauses(void) { hop(), CALL(pause), puts("woke"); }

/* The outcome depends on how it was linked. */
static void runs_stack(void) {
    volatile char code[] = {0xc3};
    hop(), ((void (*)(void))code)(), puts("ran");
}

int main(int count, char **args) {
#define GROUP(name) if (!strcmp(args[1], #name)) name();
    on_host = count < 3;
    setvbuf(stdout, NULL, _IOLBF, 0);
    /* The test may have inherited some. */
    for (int fd = 3; fd < 256; fd++) close(fd);
    GROUP(reading) GROUP(writing) GROUP(descriptors) GROUP(paths) GROUP(listing) GROUP(memory) GROUP(clocks) GROUP(waiting)
    GROUP(remapping) GROUP(pseudo_devices)
    GROUP(signals) GROUP(itself) GROUP(aborts) GROUP(breakpoint) GROUP(exits) GROUP(pauses) GROUP(runs_stack)
    return 0;
}
