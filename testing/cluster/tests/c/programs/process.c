/* The task in its process: memory, threads, fork and exit. */
#include "check.h"

#include <pthread.h>
#include <sys/wait.h>

/* There are more blocks than a task may have regions. */
void memory(void)
{
    enum { BLOCKS = 50000 };
    static unsigned char *blocks[BLOCKS];
    uint64_t *theirs = NEW(uint64_t, 1), digest = 0;
    for (size_t i = 0; i < BLOCKS; i++) {
        size_t len = i % 10000 == 1 ? 2000000 : i * 7919 % 1000 + 1;
        unsigned char *block = blocks[i] = NEW(unsigned char, len);
        CHECK((uintptr_t)block % 64 == 0 && block[0] == 0 && block[len - 1] == 0);
        EQUAL(mbcf_addr(block + len - 1), mbcf_addr(block) + len - 1);
        CHECK(mbcf_ptr(mbcf_addr(block)) == block);
        block[0] = block[len - 1] = 1;
        digest = digest * 31 + mbcf_addr(block);
        if (i % 3 == 2) {
            EQUAL(mbcf_free(blocks[i - 1]), 0);
            EQUAL(mbcf_addr(blocks[i - 1]), 0);
        }
    }
    barrier();
    EQUAL(ask(operation(MBCF_WRITE_STAT, theirs, &digest, 8)), 8);
    barrier();
    EQUAL(*theirs, digest);

    /* A reply that is still to come does not land in the block's next life. */
    uint64_t *doomed = NEW(uint64_t, 1);
    MBCF_PBOX pbox = operation(MBCF_READ, theirs, doomed, 8);
    CHECK(mbcf_send(&pbox, NULL) > 0);
    EQUAL(mbcf_free(doomed), 0);
    const uint64_t *reborn = NEW(uint64_t, 1);
    barrier();
    CHECK(reborn == doomed && *reborn == 0);
}

enum { THREADS = 4, ADDS = 300 };

static void *add(void *counter)
{
    const int one = 1;
    int *own = NEW(int, 2), before = -1;
    MBCF_PBOX pbox = operation(MBCF_FETCH_ADD_STAT, counter, &one, 4);
    pbox.addr2 = mbcf_addr(own + 1);
    for (int i = 0; i < ADDS; i++) {
        CHECK(mbcf_send(&pbox, own) > 0);
        EQUAL(mbcf_wait(own, 0, HANG), 1);
        CHECK(own[0] == 1 && own[1] > before);
        before = own[1];
    }
    EQUAL(mbcf_free(own), 0);
    return NULL;
}

static void *sleep_for_ever(void *unused)
{
    EQUAL(conditional_sleep(-1, TASK_WAKEUP_MBCF), -1);
    return unused;
}

void threads(void)
{
    pthread_t all[THREADS];
    int *counter = NEW(int, 1);
    barrier();
    for (int i = 0; i < THREADS; i++)
        EQUAL(pthread_create(all + i, NULL, add, counter), 0);
    for (int i = 0; i < THREADS; i++)
        EQUAL(pthread_join(all[i], NULL), 0);
    barrier();
    EQUAL(*counter, THREADS * ADDS);

    /* Finalizing ends another thread's wait, and the job can meet again. */
    EQUAL(pthread_create(all, NULL, sleep_for_ever, NULL), 0);
    usleep(10000);
    EQUAL(mbcf_finalize(), 0);
    EQUAL(pthread_join(all[0], NULL), 0);
    EQUAL(mbcf_init(), 0);
    EQUAL(mbcf_size(), 2);
}

static void join(pid_t child)
{
    int outcome = -1;
    EQUAL(waitpid(child, &outcome, 0), child);
    EQUAL(outcome, 0);
}

void forks(void)
{
    const int *word = NEW(int, 1);
    MBCF_PBOX pbox = operation(MBCF_WRITE_STAT, word, "\7\0\0", 4);
    const OBJECT_NAME parent = get_taskname(), gname = get_gnameU4();
    EQUAL(get_gpnameU4(), 0);
    EQUAL(get_gpnameU8(), 0);

    pid_t child = fork();
    if (child == 0) {
        EQUAL(get_gpnameU4(), gname);
        EQUAL(get_gpnameU8(), ~0ULL);
        EQUAL(mbcf_send(&pbox, NULL), -8);
        EQUAL(mbcf_finalize(), -1);
        EQUAL(mbcf_init(), 0);
        CHECK(mbcf_rank() == 0 && mbcf_size() == 1 && get_taskname() != parent);
        EQUAL(mbcf_addr(word), 0);
        pbox.ltask = set_newtask(get_pnid(), parent);
        EQUAL(pbox.ltask, 1);
        CHECK(mbcf_send(&pbox, NULL) > 0);
        barrier();
        exit(0);
    }
    join(child);
    EQUAL(*word, 7);
    barrier();
    EQUAL(ask(pbox), 4);
}

/* As the guide's programs do, rank 1 sends its last words and exits. */
void exit_without_finalize(void)
{
    enum { WRITES = 30, LEN = 60000 };
    static char filler[LEN];
    const char *room = NEW(char, LEN);
    const int *flags = NEW(int, WRITES);
    barrier();
    for (int i = 0; i < WRITES; i++) {
        MBCF_PBOX pbox = operation(MBCF_WRITE_F, room, filler, LEN);
        pbox.addr2 = mbcf_addr(flags + i);
        pbox.addr3 = 1;
        CHECK(rank == 0 ? spin(flags + i) == 1 : mbcf_send(&pbox, NULL) > 0);
    }
    exit(0);
}
