/* Logical tasks, keys, and the commands that act on a task. */
#include "check.h"

void task_table(void)
{
    MBCF_PBOX nop = operation(MBCF_NOP | MBCF_STAT, NULL, NULL, 0);
    EQUAL(get_pnid(), rank + 1);
    EQUAL(set_newtask(get_pnid(), get_taskname()), rank);
    EQUAL(set_newtask(peer + 1, 0xfff), 2);
    MBCF_PBOX stray = operation(MBCF_USER_STOP_STAT, NULL, NULL, 0);
    stray.ltask = 2;
    EQUAL(ask(stray), -2);
    EQUAL(del_task(2), 0);
    EQUAL(del_task(2), -1);
    EQUAL(mbcf_send(&stray, status), -6);

    /* Rank 1 sleeps meanwhile, since its barrier would be refused. */
    barrier();
    if (rank == 1) {
        EQUAL(conditional_sleep(HANG, TASK_WAKEUP_MBCF), 1);
        return;
    }
    nop.ltask = -1;
    EQUAL(set_accesskey(nop.key + 1), 0);
    EQUAL(get_accesskey(), nop.key + 1);
    EQUAL(ask(nop), -33);
    EQUAL(set_accesskey(nop.key), 0);
    EQUAL(ask(nop), 1);
    EQUAL(ask(operation(MBCF_NOP | MBCF_STAT | MBCF_TASK_WAKEUP, NULL, NULL, 0)), 1);
}

void task_commands(void)
{
    const char *text = NEW(char, 8);
    OBJECT_NAME *name = NEW(OBJECT_NAME, 1), own = get_taskname();
    barrier();
    EQUAL(ask(operation(MBCF_WRITE_STAT, name, &own, sizeof own)), sizeof own);
    barrier();

    MBCF_PBOX pbox = operation(MBCF_WRITE_CTX_STAT, text, "ab", 2);
    pbox.dst_ctx = (int)*name;
    EQUAL(ask(pbox), 2);
    pbox.comm = MBCF_BLKWRITE_CTX_STAT;
    pbox.addr += 2;
    EQUAL(ask(pbox), 2);

    static const unsigned int commands[] = {MBCF_USER_STOP_STAT, MBCF_KERNEL_STOP_STAT,
                                            MBCF_USER_RESUME_STAT, MBCF_KERNEL_RESUME_STAT};
    barrier();
    EQUAL(strcmp(text, "abab"), 0);
    if (rank == 0) {
        for (int i = 0; i < 4; i++) {
            EQUAL(ask(operation(commands[i], NULL, NULL, (size_t)-1)), 1);
            EQUAL(ask(operation(MBCF_WRITE_STAT, text, "a", 1)), i < 3 ? -48 : 1);
        }
    }

    static const unsigned int farewells[] = {MBCF_CLOSE, MBCF_TASK_END};
    for (int i = 0; i < 2; i++) {
        unsigned int comm = 0;
        int ltask = -9;
        char got[8];
        if (rank == 0) {
            EQUAL(ask(operation(MBCF_WTASKQ_STAT, NULL, "hello", 6)), 1);
            EQUAL(ask(operation(farewells[i] | MBCF_STAT, NULL, NULL, 0)), 1);
            EQUAL(mbcf_taskq_read(NULL, NULL, got, 8, 0), -1);
            continue;
        }
        EQUAL(mbcf_taskq_read(&comm, &ltask, got, 5, HANG), -3);
        EQUAL(mbcf_taskq_read(&comm, &ltask, got, 8, 0), 6);
        CHECK(comm == MBCF_WTASKQ && ltask == 0 && strcmp(got, "hello") == 0);
        EQUAL(mbcf_taskq_read(&comm, &ltask, NULL, 0, HANG), 0);
        CHECK(comm == farewells[i] && ltask == 0 && del_task(0) == -1);
    }
}

void wakeup(void)
{
    const int *word = NEW(int, 1);
    barrier();
    EQUAL(ask(operation(MBCF_WRITE_STAT, word, "x", 1)), 1);
    EQUAL(conditional_sleep(10, TASK_WAKEUP_MBCF), 0);
    barrier();
    EQUAL(ask(operation(MBCF_WRITE_STAT | MBCF_TASK_WAKEUP, word, "x", 1)), 1);
    EQUAL(conditional_sleep(10, 0), 0);
    EQUAL(conditional_sleep(HANG, TASK_WAKEUP_MBCF), 1);
}

void unprivileged(void)
{
    static const unsigned int commands[] = {MBCF_WTASKQ,      MBCF_TASK_END,     MBCF_WRITE_CTX,
                                            MBCF_K_CMP_SWAP,  MBCF_BLKWRITE_CTX, MBCF_KERNEL_STOP,
                                            MBCF_KERNEL_RESUME};
    const int *word = NEW(int, 1);
    for (size_t i = 0; i < sizeof commands / sizeof *commands; i++) {
        MBCF_PBOX pbox = operation(commands[i], word, word, 4);
        EQUAL(mbcf_send(&pbox, NULL), -13);
    }
    EQUAL(ask(operation(MBCF_CMP_SWAP_STAT, word, word, 4)), 1);
}
