/* The blocking calls, and statuses as text. */
#include "check.h"

void blocking_calls(void)
{
    enum { LONG = 300000 };
    uint64_t *word = NEW(uint64_t, 1), old = 9;
    unsigned char *block = NEW(unsigned char, LONG), *copy = NEW(unsigned char, LONG);
    static unsigned char out[LONG], in[LONG];
    const mbcf_addr_t at = mbcf_addr(word);
    for (size_t i = 0; i < LONG; i++)
        out[i] = (unsigned char)(i * 7 + i / 256);
    barrier();

    CHECK(mbcf_fetch_add(peer, at, 5, &old) == 0 && old == 0);
    CHECK(mbcf_compare_swap(peer, at, 4, 100, &old) == 0 && old == 5);
    CHECK(mbcf_compare_swap(peer, at, 5, UINT64_MAX, &old) == 0 && old == 5);
    EQUAL(mbcf_fetch_add(peer, at, 3, NULL), 0);
    CHECK(mbcf_swap(peer, at, 7, &old) == 0 && old == 2);
    CHECK(mbcf_get(peer, at, &old, sizeof old) == 0 && old == 7);

    for (size_t len = 0; len <= LONG; len = len * 10 + 3) {
        EQUAL(mbcf_put(peer, mbcf_addr(block), out, len), 0);
        CHECK(mbcf_get(peer, mbcf_addr(block), copy, len) == 0 && memcmp(copy, out, len) == 0);
    }
    EQUAL(mbcf_put(-1, mbcf_addr(copy), out, LONG), 0);
    EQUAL(mbcf_put(peer, mbcf_addr(block), copy, LONG), 0);
    CHECK(mbcf_get(peer, mbcf_addr(block), in, LONG) == 0 && memcmp(in, out, LONG) == 0);

    EQUAL(mbcf_put(peer, 8, out, 8), MBCF_ERR_OUT_OF_RANGE);
    CHECK(strstr(mbcf_error(), mbcf_strerror(MBCF_ERR_OUT_OF_RANGE)) != NULL);
    CHECK(mbcf_swap(peer, at + 1, 0, &old) == MBCF_ERR_MISALIGNED && old == 7);
    EQUAL(mbcf_get(2, at, in, 8), MBCF_ERR_LTASK);
    EQUAL(mbcf_get(peer, at, NULL, 8), MBCF_ERR_LENGTH);
    EQUAL(mbcf_put(peer, at, NULL, 8), MBCF_ERR_LENGTH);
    EQUAL(mbcf_get(peer, mbcf_addr(block), word, 100), MBCF_ERR_LENGTH);
    EQUAL(mbcf_fence(), 0);

    CHECK(strstr(mbcf_strerror(-33), "the key is not") != NULL);
    CHECK(strstr(mbcf_strerror(-1000), "not a status") != NULL);
}
