/* Signals. */
#include "check.h"

/* What the last handler was given. */
static struct {
    const char *data;
    const MB_SIGNAL *signal;
    int arg, who;
} seen;

static volatile int returned, entered, released;

static int note(int who, const char *data, const MB_SIGNAL *signal, int arg)
{
    seen.data = data;
    seen.signal = signal;
    seen.arg = arg;
    seen.who = who;
    __atomic_store_n(&returned, 1, __ATOMIC_RELEASE);
    return 0;
}

static int program(char *data, MB_SIGNAL *signal, int arg)
{
    return note('d', data, signal, arg);
}

static int chosen(char *data, MB_SIGNAL *signal, int arg)
{
    return note('s', data, signal, arg);
}

static int scheduler(char *data, MB_SIGNAL *signal, int arg)
{
    if ((signal->type & MB_SIGNAL_INVOKE_TYPE_MASK) == MB_SIGNAL_DSP_BY_ULS)
        return mb_signal_run_dsp(signal);
    return note('u', data, signal, arg);
}

/* The guide's tables 18 and 19. */
void signal_types(void)
{
    static const struct {
        ubyte4 type;
        int who, arg, offset;
    } table[] = {
        {MB_SIGNAL_DSP_INVOKE | MB_SIGNAL_NONW, 'd', 1, -1},
        {MB_SIGNAL_DSP_INVOKE | MB_SIGNAL_MEMW_OFFSET, 'd', 1, 32},
        {MB_SIGNAL_ULS_INVOKE | MB_SIGNAL_MEMW, 'u', 0, 0},
        {MB_SIGNAL_DSP_BY_ULS | MB_SIGNAL_MEMW, 'd', 0, 0},
        {MB_SIGNAL_SSP_INVOKE | MB_SIGNAL_NONW, 's', 77, -1},
        {MB_SIGNAL_SSP_MEMW_SSP, 's', 77, 32},
    };
    const ubyte4 freq = MBCF_SIGNAL_EVERY_TIME_NONBLK, words[] = {1, 77};
    MB_SIGNAL *signal = NEW(MB_SIGNAL, 1);
    char *buffer = NEW(char, 64);
    MBCF_PBOX pbox = operation(MBCF_SIGNAL_STAT, signal, words, sizeof words);
    pbox.addr2 = 32;
    EQUAL(mbcf_register_handler(program), 0);
    EQUAL(mbcf_register_handler(chosen), 1);

    for (size_t i = 0; i < sizeof table / sizeof *table; i++) {
        returned = 0;
        EQUAL(mb_signal_init(signal, table[i].type, freq, program, scheduler, mbcf_addr(buffer)), 0);
        barrier();
        EQUAL(ask(pbox), 1);
        spin(&returned);
        CHECK(seen.who == table[i].who && seen.arg == table[i].arg && seen.signal == signal);
        CHECK(seen.data == (table[i].offset < 0 ? NULL : buffer + table[i].offset));
        CHECK(signal->count == 1 && signal->last_node == peer + 1 && signal->dsp == program);
    }
    EQUAL(memcmp(buffer + 32, words + 1, 4), 0);
    pbox.addr2 = 64;
    CHECK(ask(pbox) < 0);
    barrier();

    memset(buffer, 0, 64);
    const ubyte4 polled = MB_SIGNAL_POLLING | MB_SIGNAL_MEMW;
    EQUAL(mb_signal_init(signal, polled, freq, NULL, NULL, mbcf_addr(buffer)), 0);
    barrier();
    EQUAL(ask(pbox), 1);
    EQUAL(spin(&signal->count), 1);
    const MB_RECORD *record = (const MB_RECORD *)mbcf_ptr(signal->address);
    CHECK(record->len == sizeof words && set_newtask(record->node, record->task) == peer);
    EQUAL(memcmp(record + 1, words, sizeof words), 0);

    signal->type = MB_SIGNAL_NONE;
    barrier();
    EQUAL(ask(pbox), -2);
}

/* The guide's sample handler, held up at its start. */
static int drain(char *queue, MB_SIGNAL *signal, int arg)
{
    int records = 0;
    (void)arg;
    __atomic_store_n(&entered, 1, __ATOMIC_RELEASE);
    spin(&released);
    do {
        int number = -1;
        EQUAL(mb_fifo_read((MB_FIFO *)(void *)queue, NULL, NULL, NULL, &number, 4), 4);
        EQUAL(number, records);
        records++;
    } while (mb_signal_flag_reset(signal, 0) == -1);
    return note('q', queue, signal, records);
}

void signal_conditions(void)
{
    static const ubyte4 conditions[] = {MBCF_SIGNAL_EVERY_TIME_BLK, MBCF_SIGNAL_FIRST_ONLY_BLK,
                                        MBCF_SIGNAL_FIRST_ONLY_NONBLK};
    MB_FIFO *fifo = NEW(MB_FIFO, 1);
    EQUAL(mb_fifo_init(fifo, NEW(char, 256), 256), 0);

    for (int i = 0; i < 3; i++) {
        const int blocks = conditions[i] != MBCF_SIGNAL_FIRST_ONLY_NONBLK;
        const ubyte4 type = MB_SIGNAL_DSP_INVOKE | MB_SIGNAL_QUEW;
        MB_SIGNAL *signal = NEW(MB_SIGNAL, 1);
        returned = entered = released = 0;
        EQUAL(mb_signal_init(signal, type, conditions[i], drain, NULL, mbcf_addr(fifo)), 0);
        barrier();
        for (int number = 0; number < 4; number++) {
            EQUAL(ask(operation(MBCF_SIGNAL_STAT, signal, &number, 4)), number && blocks ? -1 : 1);
            spin(&entered);
        }
        barrier();
        __atomic_store_n(&released, 1, __ATOMIC_RELEASE);
        spin(&returned);
        EQUAL(seen.arg, blocks ? 1 : 4);
        EQUAL(mb_signal_flag_reset(signal, 0), 0);
    }
}

void signal_masks(void)
{
    MB_SIGNAL *signal = NEW(MB_SIGNAL, 1);
    EQUAL(mb_signal_init(signal, MB_SIGNAL_DSP_INVOKE, 0, program, NULL, 0), 0);
    EQUAL(mbcf_sigblock(0x80000001), 0);
    barrier();
    EQUAL(ask(operation(MBCF_SIGNAL_STAT, signal, NULL, 0)), 2);
    barrier();
    EQUAL(mbcf_sigunblock(1), 0);
    EQUAL(mbcf_sigunblock2(0x80000000, get_taskname() + 1), -1);
    usleep(20000);
    EQUAL(returned, 0);
    EQUAL(mbcf_sigunblock2(0x80000000, get_taskname()), 0);
    spin(&returned);
}

void signal_unblocking(void)
{
    MB_SIGNAL *signal = NEW(MB_SIGNAL, 1);
    volatile int *asked = NEW(int, 1), *reused = NEW(int, 1);
    MBCF_PBOX pbox = operation(MBCF_SIGNAL_STAT | MBCF_REPORT_UNBLOCK, signal, NULL, 0);
    EQUAL(mb_signal_init(signal, MB_SIGNAL_DSP_INVOKE, MBCF_SIGNAL_EVERY_TIME_NONBLK, program, NULL, 0), 0);
    barrier();
    EQUAL(ask(pbox), 1);
    barrier();
    EQUAL(mbcf_sigblock(1), 0);
    barrier();
    CHECK(mbcf_send(&pbox, asked) > 0 && mbcf_send(&pbox, reused) > 0 && spin(reused) == 2);
    /* Neither a word that has since been used for another command, nor one that did not ask. */
    pbox.comm = MBCF_SIGNAL_STAT;
    CHECK(mbcf_send(&pbox, reused) > 0);
    EQUAL(ask(pbox), 2);
    usleep(5000);
    EQUAL(*asked, 2);
    barrier();
    EQUAL(mbcf_sigunblock(1), 0);
    EQUAL(mbcf_sigblock(1), 0);
    EQUAL(mbcf_wait(asked, 2, HANG), 1);
    CHECK(*asked == 1 && *reused == 2 && *status == 2);
}

/* As the guide's sample: it calls with three arguments, and goes by arg0 each time round. */
static int add_up(char *queue, MB_SIGNAL *signal, int arg0)
{
    int sum = 0, number;
    __atomic_store_n(&entered, 1, __ATOMIC_RELEASE);
    spin(&released);
    do {
        EQUAL(mb_fifo_read((MB_FIFO *)(void *)queue, NULL, NULL, NULL, &number, 4), 4);
        sum += arg0;
    } while (mb_signal_flag_reset(signal, 0, &arg0) == -1);
    return note('a', queue, signal, sum);
}

void signal_resets(void)
{
    const ubyte4 freq = MBCF_SIGNAL_FIRST_ONLY_NONBLK, stores = MB_SIGNAL_POLLING | MB_SIGNAL_MEMW;
    MB_SIGNAL *queued = NEW(MB_SIGNAL, 1), *stored = NEW(MB_SIGNAL, 1);
    MB_FIFO *fifo = NEW(MB_FIFO, 1);
    int *buffer = NEW(int, 32);
    EQUAL(mb_fifo_init(fifo, NEW(char, 256), 256), 0);
    EQUAL(mb_signal_init(queued, MB_SIGNAL_DSP_INVOKE | MB_SIGNAL_QUEW, freq, add_up, NULL, mbcf_addr(fifo)), 0);
    EQUAL(mb_signal_init(stored, stores, freq, NULL, NULL, mbcf_addr(buffer)), 0);
    barrier();
    for (int number = 1; number <= 100; number *= 10)
        EQUAL(ask(operation(MBCF_SIGNAL_STAT, queued, &number, 4)), 1);
    barrier();
    __atomic_store_n(&released, 1, __ATOMIC_RELEASE);
    spin(&returned);
    EQUAL(seen.arg, 111);

    /* The data follows a header of four words. */
    static const int offsets[] = {64, 32, 0, 108};
    for (int i = 0; i < 4; i++) {
        const int number = i + 1;
        EQUAL(mb_signal_flag_reset(stored, (ubyte4)offsets[i]), 0);
        barrier();
        EQUAL(ask(operation(MBCF_SIGNAL_STAT, stored, &number, 4)), 1);
        barrier();
        EQUAL(buffer[offsets[i] / 4 + 4], number);
    }
    EQUAL(ask(operation(MBCF_SIGNAL_STAT, stored, offsets, 8)), MBCF_ERR_TOO_LARGE);
    EQUAL(mb_signal_flag_reset(stored, 128), -2);
}
