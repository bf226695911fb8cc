/* A hash table that is spread over the ranks. Neither inserting nor looking up involves the program
 * of the rank that holds the entry.
 *
 *     cc examples/hash_table.c -Ibindings/c/include target/release/libmbcf.a -o hash-table
 *     mbcfctl lab -- mbcfctl run -n 3 ./hash-table
 */
#include <mbcf.h>
#include <stdio.h>
#include <stdlib.h>

enum { SLOTS = 1024, KEYS_EACH = 200 };

/* Zero is neither a key nor a value. A slot whose key is set belongs to that key for good. */
struct slot {
    uint64_t key, value;
};

/* Every rank allocates alike, so the addresses of our part are also those of the others'. */
static struct slot *table;

static void check(int status)
{
    if (status < 0) {
        fprintf(stderr, "hash-table: %s\n", mbcf_error());
        exit(EXIT_FAILURE);
    }
}

/* The rank and the slot that a key tries at its nth attempt. */
static struct slot *probe(uint64_t key, unsigned n, int *rank)
{
    const uint64_t hash = key * UINT64_C(0x9e3779b97f4a7c15) >> 32;
    *rank = (int)(hash % (uint64_t)mbcf_size());
    return &table[(hash / (uint64_t)mbcf_size() + n) % SLOTS];
}

/* Returns whether there was room. */
static int insert(uint64_t key, uint64_t value)
{
    for (unsigned n = 0; n < SLOTS; n++) {
        int rank;
        uint64_t owner;
        const struct slot *slot = probe(key, n, &rank);
        check(mbcf_compare_swap(rank, mbcf_addr(&slot->key), 0, key, &owner));
        if (owner == 0 || owner == key) {
            check(mbcf_put(rank, mbcf_addr(&slot->value), &value, sizeof value));
            return 1;
        }
    }
    return 0;
}

/* Returns the value, or 0. It is one read, unless keys have collided. */
static uint64_t look_up(uint64_t key)
{
    for (unsigned n = 0; n < SLOTS; n++) {
        int rank;
        struct slot found;
        const struct slot *slot = probe(key, n, &rank);
        check(mbcf_get(rank, mbcf_addr(slot), &found, sizeof found));
        if (found.key == key || found.key == 0)
            return found.value;
    }
    return 0;
}

int main(void)
{
    check(mbcf_init());
    table = (struct slot *)mbcf_alloc(SLOTS * sizeof *table);
    uint64_t *total = (uint64_t *)mbcf_alloc(sizeof *total);
    check(table && total ? mbcf_barrier() : -1);

    const uint64_t keys = (uint64_t)mbcf_size() * KEYS_EACH, first = (uint64_t)mbcf_rank() * KEYS_EACH + 1;
    for (uint64_t key = first; key < first + KEYS_EACH; key++)
        if (!insert(key, key * key))
            return EXIT_FAILURE;
    check(mbcf_barrier());

    uint64_t right = 0;
    for (uint64_t key = 1; key <= keys + KEYS_EACH; key++)
        right += look_up(key) == (key <= keys ? key * key : 0);
    check(mbcf_fetch_add(0, mbcf_addr(total), right, NULL));
    check(mbcf_barrier());

    if (mbcf_rank() == 0)
        printf("%llu of %llu lookups are right\n", (unsigned long long)*total,
               (unsigned long long)((keys + KEYS_EACH) * (uint64_t)mbcf_size()));
    check(mbcf_finalize());
    return EXIT_SUCCESS;
}
