/* Runs the scenario that its argument names. */
#include "check.h"

int rank, peer;
volatile int *status;

void equal(long long got, long long want, const char *what, const char *file, int line)
{
    if (got != want) {
        fprintf(stderr, "%s:%d: rank %d: %s is %lld, not %lld (last error: %s)\n", file, line, rank,
                what, got, want, mbcf_error());
        _exit(1);
    }
}

void *exported(size_t len)
{
    void *block = mbcf_alloc(len);
    CHECK(block != NULL);
    return block;
}

void barrier(void)
{
    EQUAL(mbcf_barrier(), 0);
}

MBCF_PBOX operation(unsigned int comm, const volatile void *target, const void *data, size_t len)
{
    MBCF_PBOX pbox;
    memset(&pbox, 0xa5, sizeof pbox);
    pbox.ltask = peer;
    pbox.key = get_accesskey();
    pbox.comm = comm;
    pbox.len = (unsigned int)len;
    pbox.addr = mbcf_addr(target);
    pbox.data = (unsigned char *)data;
    return pbox;
}

int spin(const volatile int *word)
{
    while (__atomic_load_n(word, __ATOMIC_ACQUIRE) == 0)
        sched_yield();
    return *word;
}

int ask(MBCF_PBOX pbox)
{
    CHECK(mbcf_send(&pbox, status) > 0);
    return spin(status);
}

int main(int argc, char **argv)
{
    alarm(HANG / 1000);
    EQUAL(argc, 2);
    if (strcmp(argv[1], "unprivileged") == 0 && geteuid() == 0)
        EQUAL(setuid(65534), 0);
    EQUAL(mbcf_init(), 0);
    rank = mbcf_rank();
    peer = mbcf_size() - 1 - rank;
    status = NEW(int, 1);

#define RUN(name)                                                                                  \
    if (strcmp(argv[1], #name) == 0) {                                                             \
        name();                                                                                    \
        barrier();                                                                                 \
        EQUAL(mbcf_finalize(), 0);                                                                 \
        return 0;                                                                                  \
    }
    SCENARIOS(RUN)
    return 2;
}
