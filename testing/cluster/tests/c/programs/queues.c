/* FIFOs and streams. */
#include "check.h"

void fifos(void)
{
    /* Two records of 8 bytes fit, and a third does not. */
    MB_FIFO *fifo = NEW(MB_FIFO, 1);
    char *ring = NEW(char, 128), got[8];
    int ltask = -9, node = -9;
    OBJECT_NAME task = 0;
    barrier();
    EQUAL(mb_fifo_read(fifo, NULL, NULL, NULL, got, 8), -2);
    EQUAL(ask(operation(MBCF_FIFO_STAT, fifo, "early", 5)), -2);
    barrier();
    EQUAL(mb_fifo_init(fifo, ring, 64), 0);
    CHECK(fifo->top == mbcf_addr(ring) && fifo->bottom == fifo->top + 64);
    EQUAL(mb_fifo_read(fifo, NULL, NULL, NULL, got, 8), -1);
    barrier();

    EQUAL(ask(operation(MBCF_FIFO_STAT, fifo, "first..", 8)), 8);
    EQUAL(ask(operation(MBCF_FIFOe_NORMAL_STAT, fifo, "second.", 8)), 8);
    EQUAL(ask(operation(MBCF_FIFO_STAT, fifo, "third..", 8)), -1);
    EQUAL(ask(operation(MBCF_FIFOe_NORMAL_STAT, fifo, "third..", 8)), -1);
    barrier();
    EQUAL(fifo->top & 1, 1);
    EQUAL(mb_fifo_read(fifo, &ltask, &node, &task, got, 7), -3);
    EQUAL(mb_fifo_read(fifo, &ltask, &node, &task, got, 8), 8);
    EQUAL(strcmp(got, "first.."), 0);
    CHECK(ltask == peer && node == peer + 1 && set_newtask(node, task) == peer);

    memcpy(ring + 64, ring, 64);
    memset(ring, 0, 64);
    EQUAL(mb_fifo_read_offset(fifo, got, 8, 64), 8);
    EQUAL(strcmp(got, "second."), 0);
    EQUAL(mb_fifo_read_offset(fifo, got, 8, 0), -1);
    EQUAL(mb_fifo_read_offset(fifo, got, 8, -0x7fffffff), -2);
    barrier();

    EQUAL(ask(operation(MBCF_FIFOe_NORMAL_STAT, fifo, "third..", 8)), -3);
    EQUAL(ask(operation(MBCF_FIFOe_RETRY_STAT, fifo, "third..", 8)), 8);
    EQUAL(ask(operation(MBCF_FIFO_STAT, fifo, NULL, 0)), 1);
    int len;
    while ((len = mb_fifo_read(fifo, NULL, NULL, NULL, got, 8)) == -1)
        sched_yield();
    CHECK(len == 8 && strcmp(got, "third..") == 0);
    barrier();
    EQUAL(mb_fifo_read(fifo, NULL, NULL, NULL, NULL, 0), 0);
}

void streams(void)
{
    MB_STREAM *stream = NEW(MB_STREAM, 1);
    char *ring = NEW(char, 8), *got = NEW(char, 16);
    EQUAL(mb_stream_init(stream, ring, 8), 0);
    barrier();

    EQUAL(ask(operation(MBCF_STREAM_READ_STAT, stream, got, 16)), -1);
    EQUAL(ask(operation(MBCF_STREAM_STAT, stream, "abcd", 4)), 4);
    EQUAL(ask(operation(MBCF_STREAMe_NORMAL_STAT, stream, "efgh", 4)), -1);
    EQUAL(ask(operation(MBCF_STREAM_READ_STAT, stream, got, 16)), 4);
    EQUAL(strcmp(got, "abcd"), 0);
    EQUAL(ask(operation(MBCF_STREAMe_NORMAL_STAT, stream, "ef", 2)), -3);
    EQUAL(ask(operation(MBCF_STREAMe_RETRY_STAT, stream, "ef", 2)), 2);
    barrier();

    /* The owner reads by moving head itself. */
    EQUAL(stream->tail - stream->head, 2);
    EQUAL(memcmp(mbcf_ptr(stream->head), "ef", 2), 0);
    stream->head = stream->tail;
    barrier();
    EQUAL(ask(operation(MBCF_STREAM_READ_STAT, stream, got, 16)), -1);
}

static int ignore(char *data, MB_SIGNAL *signal, int arg)
{
    (void)data, (void)signal, (void)arg;
    __atomic_store_n(status, 1, __ATOMIC_RELEASE);
    return 0;
}

/* Rank 0 forgets rank 1, which is enrolled again only if both sides ask. */
void enrolment(void)
{
    MB_FIFO *plain = NEW(MB_FIFO, 1), *open = NEW(MB_FIFO, 1);
    MB_SIGNAL *signal = NEW(MB_SIGNAL, 1);
    EQUAL(mb_fifo_init_with_type(plain, NEW(char, 64), 64, MB_FIFO_NORMAL), 0);
    EQUAL(mb_fifo_init_with_type(open, NEW(char, 64), 64, MB_FIFO_ENROLL_ON_DEMAND), 0);
    const ubyte4 type = MB_SIGNAL_DSP_INVOKE | MB_SIGNAL_ENROLL_on_DEMAND;
    EQUAL(mb_signal_init(signal, type, MBCF_SIGNAL_EVERY_TIME_NONBLK, ignore, NULL, 0), 0);
    barrier();

    if (rank == 1) {
        EQUAL(ask(operation(MBCF_FIFO_STAT | MBCF_ENROLL_ON_DEMAND, plain, NULL, 0)), 1);
        EQUAL(ask(operation(MBCF_FIFO_STAT, open, NULL, 0)), 1);
        EQUAL(ask(operation(MBCF_FIFO_STAT | MBCF_ENROLL_ON_DEMAND, open, NULL, 0)), 1);
    }
    barrier();
    if (rank == 0) {
        EQUAL(del_task(1), 0);
        for (int i = 0; i < 3; i++) {
            int ltask = -9;
            EQUAL(mb_fifo_read(i ? open : plain, &ltask, NULL, NULL, NULL, 0), 0);
            EQUAL(ltask, i == 2 ? 1 : -1);
        }
        EQUAL(del_task(1), 0);
    }
    barrier();
    if (rank == 1) {
        EQUAL(ask(operation(MBCF_SIGNAL_STAT | MBCF_ENROLL_ON_DEMAND, signal, NULL, 0)), 1);
    } else {
        spin(status);
        EQUAL(del_task(1), 0);
    }
}
