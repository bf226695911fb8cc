/* The commands on plain memory. Both ranks do the same, each to the other. */
#include "check.h"

void writes_and_reads(void)
{
    char *text = NEW(char, 64), *copy = NEW(char, 64), message[] = "flag";
    int *flag = NEW(int, 1);
    uint64_t *counter = NEW(uint64_t, 1);
    barrier();

    EQUAL(ask(operation(MBCF_WRITE_STAT, text, "abc", 3)), 3);
    EQUAL(ask(operation(MBCF_BLKWRITE_STAT | MBCF_DEBUG_DISP, text + 3, "de", 2)), 2);
    EQUAL(ask(operation(MBCF_WRITE_STAT, text, NULL, 0)), 1);
    EQUAL(ask(operation(MBCF_NOP | MBCF_STAT, NULL, NULL, (size_t)-1)), 1);

    MBCF_PBOX pbox = operation(0xa5a5a5a5, text + 5, "f", 1);
    CHECK(write_taskdata(&pbox, status) > 0);
    EQUAL(spin(status), 1);
    pbox = operation(MBCF_WRITE_ADD_STAT, text + 6, "g", 1);
    pbox.addr2 = mbcf_addr(counter);
    pbox.addr3 = 1ULL << 40;
    EQUAL(ask(pbox), 1);

    pbox = operation(MBCF_WRITE_F, text + 7, message, 4);
    pbox.addr2 = mbcf_addr(flag);
    pbox.addr3 = 7;
    EQUAL(sss_mbsend_pbox(&pbox, NULL), 44 + 4);
    memset(message, 0, sizeof message);
    EQUAL(spin(flag), 7);
    EQUAL(strcmp(text, "abcdefgflag"), 0);
    EQUAL(*counter, 1ULL << 40);

    EQUAL(ask(operation(MBCF_READ_STAT, text + 2, copy, 7)), 1);
    EQUAL(strcmp(copy, "cdefgfl"), 0);

    pbox = operation(MBCF_WRITE_STAT, copy + 32, "own", 3);
    pbox.ltask = -1;
    EQUAL(ask(pbox), 3);
    EQUAL(strcmp(copy + 32, "own"), 0);

    barrier();
    pbox = operation(MBCF_WRITE | MBCF_NO_FLOW_CONTROL, flag, "\1\0\0", 4);
    CHECK(mbcf_send(&pbox, NULL) > 0);
    EQUAL(mbcf_wait(flag, 7, HANG), 1);
    EQUAL(mbcf_wait(flag, 1, 1), 0);
}

void atomics(void)
{
    uint64_t *word = NEW(uint64_t, 1), *own = NEW(uint64_t, 1), five = 5;
    barrier();

    *own = 10;
    EQUAL(ask(operation(MBCF_CMP_SWAP_STAT, word, own, 8)), 1);
    EQUAL(*own, 0);
    *own = 99;
    EQUAL(ask(operation(MBCF_K_CMP_SWAP_STAT, word, own, 8)), 1);
    EQUAL(*own, 10);
    EQUAL(ask(operation(MBCF_CMP_SWAP_STAT, word, own, 3)), -1);
    *own = 20;
    EQUAL(ask(operation(MBCF_SWAP_STAT, word, own, 8)), 1);
    EQUAL(*own, 10);

    MBCF_PBOX pbox = operation(MBCF_FETCH_ADD_STAT, word, &five, 8);
    pbox.addr2 = 0;
    EQUAL(ask(pbox), 1);
    pbox.addr2 = mbcf_addr(own);
    EQUAL(ask(pbox), 1);
    EQUAL(*own, 25);
    EQUAL(five, 5);

    pbox = operation(MBCF_CMP_SWAP_ANY_STAT, word, own, 8);
    pbox.addr3 = 30;
    *own = 31;
    EQUAL(ask(pbox), 1);
    EQUAL(*own, 30);
    barrier();
    EQUAL(*word, 31);
}

void logic_and_pixels(void)
{
    static const struct {
        unsigned int opcode;
        unsigned char result;
    } table[] = {{MBCF_LOGICAL_NOP, 0x0c}, {MBCF_LOGICAL_AND, 0x08},  {MBCF_LOGICAL_OR, 0x0e},
                 {MBCF_LOGICAL_XOR, 0x06}, {MBCF_LOGICAL_NOT, 0xf3},  {MBCF_LOGICAL_NAND, 0xf7},
                 {MBCF_LOGICAL_NOR, 0xf1}, {MBCF_LOGICAL_XNOR, 0xf9}};
    unsigned char *bits = NEW(unsigned char, 8), *shades = NEW(unsigned char, 2);
    ubyte4 *colours = NEW(ubyte4, 2), *depths = NEW(ubyte4, 2);
    memset(bits, 0x0c, 8);
    depths[0] = depths[1] = 5;
    barrier();

    MBCF_PBOX pbox;
    for (int i = 0; i < 8; i++) {
        pbox = operation(MBCF_LOGICALop_STAT, bits + i, "\x0a", 1);
        pbox.addr2 = table[i].opcode;
        EQUAL(ask(pbox), 1);
    }
    pbox.addr2 = 8;
    EQUAL(ask(pbox), -1);

    const ubyte4 wide[] = {5, 0x111111, 4, 0x222222}, narrow[] = {0x33000006, 0x44000007};
    pbox = operation(MBCF_ZBUF_PACK24_STAT, colours, wide, sizeof wide);
    pbox.addr2 = mbcf_addr(depths);
    EQUAL(ask(pbox), 2);
    pbox = operation(MBCF_ZBUF_PACK8_STAT, shades, narrow, sizeof narrow);
    pbox.addr2 = mbcf_addr(depths);
    EQUAL(ask(pbox), 1);
    barrier();

    for (int i = 0; i < 8; i++)
        EQUAL(bits[i], table[i].result);
    CHECK(colours[0] == 0x111111 && colours[1] == 0);
    CHECK(shades[0] == 0x33 && shades[1] == 0x44 && depths[0] == 6 && depths[1] == 7);
}

static void paint(unsigned char *bytes, size_t len, int seed)
{
    for (size_t i = 0; i < len; i++)
        bytes[i] = (unsigned char)(i % 251 + (size_t)seed);
}

/* Wherever the data lies and however long it is, it can be overwritten once the call returns. */
void long_data(void)
{
    enum { MOST = 3000001 };
    static unsigned char plain[MOST], wanted[MOST];
    static const size_t lengths[] = {MBCF_MAX_DATA_LEN + 1, 65536, 65537, MOST};
    unsigned char *target = NEW(unsigned char, MOST), *own = NEW(unsigned char, MOST);
    barrier();

    for (int round = 0; round < 8; round++) {
        size_t len = lengths[round / 2];
        unsigned char *source = round % 2 ? own : plain;
        paint(source, len, round);
        MBCF_PBOX pbox = operation(MBCF_WRITE_STAT, target, source, len);
        EQUAL(mbcf_send(&pbox, status), 44 + len);
        memset(source, 0, len);
        EQUAL(spin(status), len);
        EQUAL(ask(operation(MBCF_READ_STAT, target, own, len)), 1);
        paint(wanted, len, round);
        EQUAL(memcmp(own, wanted, len), 0);
    }
    memset(own, 1, MOST);
    EQUAL(ask(operation(MBCF_SWAP_STAT, target, own, MOST)), 1);
    EQUAL(memcmp(own, wanted, MOST), 0);
    barrier();
    memset(wanted, 1, MOST);
    EQUAL(memcmp(target, wanted, MOST), 0);
}

/* A chain longer than a task's 2048 slots goes to two nodes, with a long write in its middle. */
void chains(void)
{
    enum { LINKS = 5000, LONG = 100000 };
    static MBCF_PBOX chain[LINKS];
    static int values[LINKS];
    static char filler[LONG];
    int *cells = NEW(int, LINKS), *statuses = NEW(int, LINKS);
    const char *room = NEW(char, LONG);
    barrier();

    for (int i = 0; i < LINKS; i++) {
        values[i] = i + 1;
        chain[i] = i == 2500 ? operation(MBCF_WRITE_STAT, room, filler, LONG)
                             : operation(MBCF_WRITE_STAT, cells + i, values + i, sizeof(int));
        chain[i].ltask = i % 2 ? rank : peer;
        if (i + 1 < LINKS) {
            chain[i].comm |= i % 3 ? MBCF_PBOX_LINK_FLAG : MBCF_MULTI_PACKET_FLAG;
            chain[i].next = chain + i + 1;
        }
        if (i >= 2) {
            chain[i].comm |= MBCF_STADDR_IN_PBOX;
            chain[i].status_addr = mbcf_addr(statuses + i);
        }
    }
    /* Only the first has flagp, so this one's status must go nowhere. */
    chain[1].len = 2;
    EQUAL(mbcf_send(chain, status), 44 * LINKS + 4 * (LINKS - 2) + 2 + LONG);
    barrier();
    EQUAL(*status, 4);
    for (int i = 0; i < LINKS; i++) {
        EQUAL(cells[i], i == 2500 ? 0 : i + 1);
        EQUAL(statuses[i], i < 2 ? 0 : chain[i].len);
    }

    barrier();
    values[0] = -1;
    chain[LINKS - 1].comm |= MBCF_PBOX_LINK_FLAG;
    for (int back_to = 0; back_to < LINKS; back_to += LINKS - 1) {
        chain[LINKS - 1].next = chain + back_to;
        EQUAL(mbcf_send(chain, status), -3);
    }
    chain[LINKS - 1].next = NULL;
    CHECK(mbcf_send(chain + LINKS - 1, NULL) > 0);
    chain[LINKS - 1].ltask = 9;
    EQUAL(mbcf_send(chain, status), -6);
    barrier();
    EQUAL(cells[0], 1);
}

void emb_counters(void)
{
    static const unsigned int commands[] = {MBCF_WRITE, MBCF_WRITE, MBCF_WRITE,
                                            MBCF_READ,  MBCF_READ,  MBCF_SWAP};
    const int *target = NEW(int, 1), *own = NEW(int, 1);
    EMB_STRUCT emb;
    barrier();

    for (int i = 0; i < 6; i++) {
        MBCF_PBOX pbox = operation(commands[i] | MBCF_EMB_LEVEL(5), target, own, 4);
        CHECK(mbcf_send(&pbox, NULL) > 0);
    }
    do {
        EQUAL(mbcf_emb(5, &emb), 0);
        CHECK(emb.w_req_count == 3 && emb.r_req_count == 2 && emb.a_req_count == 1);
    } while (emb.w_rpl_count + emb.r_rpl_count + emb.a_rpl_count < 6);
    CHECK(emb.w_rpl_count == 3 && emb.r_rpl_count == 2 && emb.a_rpl_count == 1);
    EQUAL(mbcf_emb(LEVEL_OF_EMB - 1, &emb), 0);
    EQUAL(emb.w_req_count + emb.r_req_count + emb.a_req_count, 0);
}
