/* Wrong calls, refused operations, and faults that the test brings about. */
#include "check.h"

static int sent(MBCF_PBOX pbox, volatile int *flagp)
{
    return mbcf_send(&pbox, flagp);
}

/* The guide's table 27. */
void bad_sends(void)
{
    char *room = NEW(char, 64), stack[8] = "changed";
    int on_stack = 0;
    barrier();

    EQUAL(mbcf_send(NULL, status), -14);
    EQUAL(write_taskdata(NULL, NULL), -14);
    static const unsigned int commands[] = {0,           0x0f,           MBCF_WRITE | 0x400,
                                            MBCF_UPDATE, MBCF_MIGRATION, MBCF_WRITE | MBCF_SB_ACK,
                                            MBCF_INVALIDATE};
    for (size_t i = 0; i < sizeof commands / sizeof *commands; i++)
        EQUAL(sent(operation(commands[i], room, stack, 8), NULL), -14);

    EQUAL(sent(operation(MBCF_WRITE, room, stack, (size_t)-1), NULL), -4);
    EQUAL(sent(operation(MBCF_READ, room, room, (size_t)-1), NULL), -4);
    EQUAL(sent(operation(MBCF_WRITE, room, NULL, 8), NULL), -4);
    EQUAL(sent(operation(MBCF_WRITE, room, room, 65), NULL), -4);
    EQUAL(sent(operation(MBCF_FIFO, room, stack, MBCF_MAX_RECORD + 1), NULL), -4);

    EQUAL(sent(operation(MBCF_WRITE_STAT, room, stack, 8), &on_stack), -5);
    CHECK(strstr(mbcf_error(), "mbcf_alloc") != NULL);
    EQUAL(sent(operation(MBCF_WRITE_STAT, room, stack, 8), (int *)(void *)(room + 1)), -5);
    EQUAL(sent(operation(MBCF_WRITE_STAT | MBCF_STADDR_IN_PBOX, room, stack, 8), status), -5);
    EQUAL(sent(operation(MBCF_READ, room, stack, 8), NULL), -5);
    EQUAL(sent(operation(MBCF_READ, room, NULL, 8), NULL), -5);
    EQUAL(sent(operation(MBCF_READ, room, room + 60, 8), NULL), -5);
    EQUAL(sent(operation(MBCF_SWAP, room, stack, 8), NULL), -5);
    EQUAL(sent(operation(MBCF_FETCH_ADD, room, stack, 8), NULL), -5);

    MBCF_PBOX pbox = operation(MBCF_WRITE, room, stack, 8);
    pbox.ltask = 2;
    EQUAL(sent(pbox, NULL), -6);
    pbox.ltask = -2;
    EQUAL(sent(pbox, NULL), -6);
    barrier();
    EQUAL(room[0], 0);
}

static int handler(char *data, MB_SIGNAL *signal, int arg)
{
    (void)data, (void)signal;
    return arg;
}

void bad_arguments(void)
{
    char *room = NEW(char, 256), stack[64];
    MB_FIFO *fifo = NEW(MB_FIFO, 1);
    MB_SIGNAL *signal = NEW(MB_SIGNAL, 1);
    EMB_STRUCT emb;

    CHECK(!mbcf_alloc((size_t)-1) && !mbcf_addr(NULL) && !mbcf_addr(stack) && !mbcf_ptr(0));
    CHECK(mbcf_free(NULL) == 0 && mbcf_free(room + 1) == -1 && mbcf_free(stack) == -1);

    EQUAL(mb_fifo_init(NULL, room, 64), -1);
    EQUAL(mb_fifo_init(fifo, NULL, 64), -1);
    EQUAL(mb_fifo_init(fifo, stack, 64), -1);
    EQUAL(mb_fifo_init(fifo, room + 2, 64), -1);
    EQUAL(mb_fifo_init(fifo, room, 0), -1);
    EQUAL(mb_fifo_init(fifo, room, 62), -1);
    EQUAL(mb_fifo_init(fifo, room, 260), -1);
    EQUAL(mb_fifo_init((MB_FIFO *)(void *)(room + 8), room + 64, 64), -1);
    EQUAL(mb_fifo_init((MB_FIFO *)(void *)room, room + 16, 64), -1);
    EQUAL(mb_fifo_init_with_type(fifo, room, 64, 1), -1);
    EQUAL(mb_fifo_init(fifo, room, 64), 0);
    EQUAL(mb_fifo_read(NULL, NULL, NULL, NULL, stack, 8), -2);
    EQUAL(mb_fifo_read(fifo, NULL, NULL, NULL, NULL, 8), -2);
    fifo->tail = fifo->bottom + 4;
    EQUAL(mb_fifo_read(fifo, NULL, NULL, NULL, stack, 8), -2);

    const ubyte4 dsp = MB_SIGNAL_DSP_INVOKE;
    EQUAL(mb_signal_init(NULL, dsp, 0, handler, NULL, 0), -1);
    EQUAL(mb_signal_init((MB_SIGNAL *)(void *)(room + 16), dsp, 0, handler, NULL, 0), -1);
    EQUAL(mb_signal_init(signal, dsp, 0, NULL, handler, 0), -1);
    EQUAL(mb_signal_init(signal, MB_SIGNAL_ULS_INVOKE, 0, handler, NULL, 0), -1);
    EQUAL(mb_signal_init(signal, dsp, 4, handler, NULL, 0), -1);
    EQUAL(mb_signal_init(signal, 7, 0, handler, NULL, 0), -1);
    EQUAL(mb_signal_init(signal, MB_SIGNAL_POLLING, 0, NULL, NULL, 0), -1);
    EQUAL(mb_signal_init(signal, dsp | MB_SIGNAL_MEMW, 0, handler, NULL, (uintptr_t)room), -1);
    EQUAL(mb_signal_flag_reset(NULL, 0), -2);
    EQUAL(mb_signal_flag_reset(signal, 2), -2);
    EQUAL(mb_signal_run_dsp(signal), -1);
    EQUAL(mbcf_register_handler(NULL), -1);

    CHECK(mbcf_emb(LEVEL_OF_EMB, &emb) == -1 && mbcf_emb(-1, &emb) == -1);
    CHECK(mbcf_emb(0, NULL) == -1 && mbcf_wait(NULL, 0, 0) == -1);
    CHECK(set_newtask(-1, 1) == -1 && del_task(-1) == -1 && conditional_sleep(0, 9) == -1);
    EQUAL(mbcf_taskq_read(NULL, NULL, NULL, 8, 0), -2);

    barrier();
    EQUAL(mbcf_finalize(), 0);
    EQUAL(sent(operation(MBCF_NOP, NULL, NULL, 0), NULL), -8);
    CHECK(strstr(mbcf_error(), "mbcf_init") != NULL);
    CHECK(mbcf_rank() == -1 && mbcf_barrier() == -1 && mbcf_finalize() == -1 && !mbcf_alloc(8));
    CHECK(get_gnameU4() == ~0U && mb_fifo_read(fifo, NULL, NULL, NULL, stack, 8) == -2);
    EQUAL(mbcf_init(), 0);
    EQUAL(mbcf_init(), 0);
}

/* A failure is told once: by its status word, or else by the next fence. */
void failures(void)
{
    enum { MANY = 5000 };
    const int *word = NEW(int, 1);
    MBCF_PBOX good = operation(MBCF_WRITE_STAT | MBCF_REPLY_ON_FAILURE, word, "x", 1), bad = good;
    bad.addr = 8;
    barrier();

    *status = 9;
    CHECK(sent(good, status) > 0);
    EQUAL(mbcf_fence(), 0);
    EQUAL(*status, 0);
    EQUAL(ask(bad), -1);
    for (int i = 0; i < MANY; i++)
        CHECK(sent(bad, status) > 0);
    barrier();

    bad.comm = MBCF_WRITE;
    for (int i = 0; i < MANY; i++)
        CHECK(sent(bad, NULL) > 0);
    EQUAL(mbcf_barrier(), -1);
    CHECK(strstr(mbcf_error(), "WRITE of 1 bytes") && strstr(mbcf_error(), "(4999 more failed)"));
    EQUAL(mbcf_fence(), 0);

    /* The last of these fails behind more than the task can list. */
    static MBCF_PBOX chain[MANY];
    for (int i = 0; i < MANY; i++) {
        chain[i] = bad;
        chain[i].next = chain + i + 1;
        chain[i].status_addr = mbcf_addr(status);
        if (i + 1 < MANY)
            chain[i].comm |= MBCF_STAT | MBCF_STADDR_IN_PBOX | MBCF_PBOX_LINK_FLAG;
    }
    CHECK(mbcf_send(chain, NULL) > 0);
    EQUAL(mbcf_fence(), -1);
}

/* Has the test do something to the lab. */
static void have_done(const char *deed)
{
    puts(deed);
    fflush(stdout);
    EQUAL(getchar(), '\n');
}

void daemon_killed(void)
{
    /* No node 9 will answer, so this is under way when the daemon dies. */
    MBCF_PBOX pbox = operation(MBCF_WRITE_STAT, status, "x", 1);
    pbox.ltask = set_newtask(9, 1);
    CHECK(sent(pbox, status) > 0);
    have_done("kill");
    EQUAL(spin(status), -57);
    EQUAL(mbcf_wait(status, -57, HANG), -1);
    EQUAL(sent(pbox, status), -8);
    have_done("start");
    EQUAL(mbcf_finalize(), 0);
    EQUAL(mbcf_init(), 0);
}

/* The test has exported a word on node 2. */
void losses(void)
{
    unsigned int node = 0, task = 0;
    unsigned long long addr = 0;
    const char *handle = getenv("TARGET");
    MBCF_PBOX pbox = operation(MBCF_WRITE_STAT, NULL, "x", 1);
    CHECK(handle && sscanf(handle, "mbcf:%u:%x:%x:%llx", &node, &task, &pbox.key, &addr) == 4);
    pbox.ltask = set_newtask((int)node, task);
    pbox.addr = addr;
    EQUAL(ask(pbox), 1);

    /* A status word has told of this loss, so sending can go on with no fence. */
    have_done("cut");
    EQUAL(ask(pbox), -55);
    have_done("mend");
    EQUAL(ask(pbox), 1);

    /* Nothing has told of this one, so the next send does. */
    have_done("cut");
    CHECK(sent(pbox, NULL) > 0);
    EMB_STRUCT emb;
    do {
        usleep(10000);
        EQUAL(mbcf_emb(0, &emb), 0);
    } while (emb.w_rpl_count != emb.w_req_count);
    have_done("mend");
    EQUAL(sent(pbox, status), -2);
    EQUAL(*status, -70);
    EQUAL(ask(pbox), 1);
    EQUAL(mbcf_fence(), -1);
}
