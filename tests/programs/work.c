/* `work MODE [NUMBER]`: the things that a program may do, and must not. It is built with glibc and musl. */
#include <fcntl.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <time.h>
#include <unistd.h>

static __thread uint64_t local = 7;

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

static long call(long number, const void *argument) {
    __asm__ volatile("syscall" : "+a"(number) : "D"(argument), "S"(0) : "rcx", "r11", "memory");
    return number;
}

#define EACH_REGISTER(code) ".irp n,0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15\n" code "\n.endr\n"

/* Keeps its state in the sixteen SSE registers and nowhere else, until `stop` exists or there have
 * been `steps`. The compiler has no use for them between the first statement and the last. */
static int vectors(long steps) {
    static uint64_t state[32] __attribute__((aligned(16)));
    static const struct timespec nap = {0, 20000000};
    long step = 0;
    for (int n = 0; n < 32; n++) state[n] = n + 1;
    __asm__ volatile(EACH_REGISTER("movdqa 16*\\n(%0), %%xmm\\n") : : "r"(state) : "memory");
    for (; step < steps && call(SYS_open, "stop") < 0; step++) {
        for (int round = 0; round < 100000; round++)
            __asm__ volatile(EACH_REGISTER("paddq %%xmm0, %%xmm\\n\n paddq %%xmm\\n, %%xmm15\n pshufd $0x39, %%xmm15, %%xmm0") : :);
        if (steps > 1000000) call(SYS_nanosleep, &nap);
    }
    __asm__ volatile(EACH_REGISTER("movdqa %%xmm\\n, 16*\\n(%0)") : : "r"(state) : "memory");
    printf("vectors %ld", step);
    for (int n = 0; n < 32; n++) printf(" %llx", (unsigned long long)state[n]);
    puts("");
    return 3;
}

/* Prints a line for each step, until the file `stop` exists or there have been `steps`. */
static int steady(const char *name, long steps) {
    int text = open("text", O_RDONLY);
    double last = now(), sum = 0;
    uint64_t *old = NULL;
    for (long step = 0; step < steps && close(open("stop", O_RDONLY)) != 0; step++) {
        size_t words = 1000 + step % 7 * 20000;
        uint64_t *new;
        while (!(new = malloc(8 * words))) usleep(1000);
        for (size_t n = 0; n < words; n++) new[n] = local += n + (old ? old[n % 1000] : 0);
        free(old), old = new;
        unsigned char byte;
        if (read(text, &byte, 1) != 1) lseek(text, 0, SEEK_SET), byte = 0;
        printf("%s %ld %llx %d %.9f", name, step, (unsigned long long)local, byte, sum += 1.0 / (step + 3));
        if (steps > 1000000) usleep(30000);
        double time = now();
        puts(time >= last + (steps > 1000000 ? 0.03 : 0) ? "" : " too early");
        last = time;
    }
    return 3;
}

static int deep(long depth) {
    volatile char room[50000];
    room[0] = 1;
    return depth ? deep(depth - 1) + room[0] : 0;
}

int main(int count, char **args) {
    const char *mode = args[1];
    long number = count > 2 ? atol(args[2]) : 0;
    char *page = mmap(NULL, 8192, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (!strncmp(mode, "steady", 6)) return steady(mode, number);
    if (!strcmp(mode, "vectors")) return vectors(number);
    if (!strcmp(mode, "blocked")) {
        mmap(page - (8l << 30), 8l << 30, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0);
        return mmap(NULL, 4096, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) == MAP_FAILED;
    }
    if (!strcmp(mode, "spin")) {
        for (strcpy(page, "spinning "), strcat(page, "here:"), puts("spins");;) ++*(volatile uint64_t *)(page + 16);
    }
    if (!strcmp(mode, "date")) printf("%ld\n", (long)time(NULL));
    if (!strcmp(mode, "deep")) printf("%d", deep(number));
    if (!strcmp(mode, "read-only")) mprotect(page, 4096, PROT_READ), page[4096] = 1, *(volatile char *)page = 1;
    if (!strcmp(mode, "unmapped")) munmap(page, 4096), page[4096] = 1, *(volatile char *)page = 1;
    if (!strcmp(mode, "data")) *page = 0xc3, ((void (*)(void))page)();
    if (!strcmp(mode, "peek")) return *(volatile char *)number;
    if (!strcmp(mode, "port")) __asm__ volatile("outb %al, $0xf4");
    if (!strcmp(mode, "invalid")) __builtin_trap();
    if (!strcmp(mode, "divide")) return 1000 / number;
    if (!strcmp(mode, "greedy")) {
        for (size_t size = 1ul << 46; size >= 4096;) size >>= mmap(NULL, size, 3, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) == MAP_FAILED;
        puts("full"), sleep(1000);
    }
    if (!strcmp(mode, "sysenter")) __asm__ volatile("sysenter");
    if (!strcmp(mode, "ldt")) __asm__ volatile("mov %0, %%es" : : "r"(7));
    if (!strcmp(mode, "clock")) {
        struct timeval day;
        for (strcpy(page, "spinning "), strcat(page, "here:"), puts("spins");; time(NULL), gettimeofday(&day, NULL))
            *(volatile double *)(page + 16) = now();
    }
    if (!strcmp(mode, "deep-later")) {
        for (puts("waits"); access("go", F_OK);) usleep(5000);
        printf("%d", deep(number));
    }
    if (!strcmp(mode, "chatty")) {
        for (strcpy(page, "spinning "), strcat(page, "here:"), puts("spins"); access("go", F_OK); usleep(1000))
            if (++*(volatile uint64_t *)(page + 16) % 20 == 0) puts("chat");
    }
    if (!strcmp(mode, "crc")) {
        uint32_t crc = ~0, table[256];
        for (int n = 0, bit; n < 256; n++)
            for (table[n] = n, bit = 0; bit < 8; bit++) table[n] = table[n] >> 1 ^ (table[n] & 1) * 0xedb88320;
        for (int fd = open("sparse", O_RDONLY), len; (len = read(fd, page, 5000)) > 0;)
            for (int n = 0; n < len; n++) crc = crc >> 8 ^ table[(crc ^ page[n]) & 255];
        printf("%08x sparse\n", ~crc);
    }
    if (!strcmp(mode, "flood")) {
        char *zeros = mmap(NULL, 1 << 30, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
        puts("floods"), fflush(stdout), printf("%zd\n", write(1, zeros, 1 << 30));
    }
    if (!strcmp(mode, "vast")) {
        mmap(NULL, 1l << 40, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) == MAP_FAILED ? abort() : puts("reserved");
        pause();
    }
    return 0;
}
