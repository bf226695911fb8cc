/* MDIR. Rank 0 owns the entries, and rank 1 reads them from another node. */
#include "check.h"

/* The key that requests are for. */
static unsigned int id[2];
static const char *key;

static long request(unsigned int comm, unsigned int subcomm, const void *data, int len)
{
    MDIR_PBOX pbox = {comm, subcomm, {id[0], id[1]}, (unsigned char *)key, len,
                      (unsigned char *)data};
    return sss_mdir_request(&pbox, id);
}

static long plain(unsigned int comm)
{
    return request(comm, 0, NULL, 0);
}

/* Rank 0 gives a command, and then both find that `get` returns `length`. */
static void change(unsigned int comm, unsigned int get, long length)
{
    char got[16];
    barrier();
    if (rank == 0)
        EQUAL(plain(comm), 0);
    barrier();
    EQUAL(request(get, 0, got, sizeof got), length);
}

void entries(void)
{
    static const struct {
        unsigned int set, update, del, get, query, open, close, stop, resume;
        int type;
    } kinds[] = {
        {MDIR_SET_U4, MDIR_UPDATE_U4, MDIR_DEL_U4, MDIR_GET_U4, MDIR_QUERY_U4, MDIR_OPEN_U4,
         MDIR_CLOSE_U4, MDIR_STOP_U4, MDIR_RESUME_U4, MDIR_TYPE_U4},
        {MDIR_SET_U8, MDIR_UPDATE_U8, MDIR_DEL_U8, MDIR_GET_U8, MDIR_QUERY_U8, MDIR_OPEN_U8,
         MDIR_CLOSE_U8, MDIR_STOP_U8, MDIR_RESUME_U8, MDIR_TYPE_U8},
        {MDIR_SET_STR, MDIR_UPDATE_STR, MDIR_DEL_STR, MDIR_GET_STR, MDIR_QUERY_STR, MDIR_OPEN_STR,
         MDIR_CLOSE_STR, MDIR_STOP_STR, MDIR_RESUME_STR, MDIR_TYPE_STR},
    };
    char got[16] = "";
    static CL_QUERY_ENTRY entry;
    id[0] = 41, id[1] = 42, key = "a key";
    EQUAL(plain(MDIR_NOP), 0);

    for (int i = 0; i < 3; i++) {
        const unsigned int get = kinds[i].get;
        if (rank == 0) {
            EQUAL(request(kinds[i].set, 0, "one", 4), 4);
            if (i < 2)
                EQUAL(plain(i ? MDIR_GOPUBLIC_U8 : MDIR_GOPUBLIC_U4), 0);
        }
        change(MDIR_NOP, get, -2);
        EQUAL(plain(kinds[i].set), -2);
        CHECK(rank == 0 || plain(kinds[i].del) == -1);
        change(kinds[i].open, get, 4);
        change(kinds[i].stop, get, -7);
        change(kinds[i].resume, get, 4);
        change(MDIR_STOP_ALL, get, -7);
        change(MDIR_RESUME_ALL, get, 4);
        change(kinds[i].close, get, -2);
        barrier();
        if (rank == 0)
            EQUAL(request(kinds[i].update, MDIR_OPEN_FLAG, "second", 7), 0);
        change(MDIR_NOP, get, 7);
        memset(got, 0, sizeof got);
        EQUAL(request(get, 0, got, 3), 3);
        EQUAL(strcmp(got, "sec"), 0);

        const int spread = i == 2 ? 0 : MDIR_TYPE_PUBLIC | (rank ? MDIR_TYPE_CACHE : 0);
        EQUAL(request(kinds[i].query, 0, &entry, sizeof entry), sizeof entry);
        EQUAL(entry.type, kinds[i].type | MDIR_OPEN_FLAG | spread);
        CHECK(entry.name[0] == (i < 2 ? 41U : 0) && entry.name[1] == (i == 1 ? 42U : 0));
        EQUAL(set_newtask(entry.cur_node, entry.cur_task), 0);
        CHECK(entry.contents_ptr && (rank || strcmp(entry.contents_ptr, "second") == 0));

        change(MDIR_CLOSE_ALL, get, -2);
        change(kinds[i].del, get, -100);
        barrier();
        if (rank == 0)
            EQUAL(request(kinds[i].set, MDIR_STOP_FLAG, NULL, -1), 1);
        change(MDIR_DEL_ALL, get, -100);
        barrier();
    }
}

/* A generated ID holds its node's number, and only the Rmt forms find it from another node. */
void ids(void)
{
    const unsigned int *theirs = NEW(unsigned int, 2);
    for (int wide = 0; wide < 2; wide++) {
        char got[8];
        static CL_QUERY_ENTRY entry;
        id[0] = id[1] = 0;
        EQUAL(request(wide ? MDIR_SET_U8 : MDIR_SET_U4, MDIR_OPEN_FLAG, "mine", 5), 5);
        EQUAL(id[wide] >> 16, get_pnid());
        CHECK(wide || id[1] == 0);
        barrier();
        EQUAL(ask(operation(MBCF_WRITE_STAT, theirs, id, sizeof id)), sizeof id);
        barrier();
        memcpy(id, theirs, sizeof id);
        EQUAL(request(wide ? MDIR_GET_U8 : MDIR_GET_U4, 0, got, 8), -200);
        EQUAL(request(wide ? MDIR_RmtGET_U8 : MDIR_RmtGET_U4, 0, got, 8), 5);
        EQUAL(request(wide ? MDIR_RmtQUERY_U8 : MDIR_RmtQUERY_U4, 0, &entry, 64), sizeof entry);
        EQUAL(entry.cur_node, peer + 1);
    }
}

void contents(void)
{
    enum { MOST = 128 * 1024 - 1 };
    static char got[MOST + 1], name[257];
    memset(name, rank ? 'b' : 'a', 256);
    key = name;
    EQUAL(plain(MDIR_SET_STR), -1);
    name[255] = 0;

    EQUAL(request(MDIR_ALLOC_MEM, 0, NULL, MOST + 1), 0);
    EQUAL(request(MDIR_ALLOC_MEM, 0, NULL, -1), 0);
    char *spare = (char *)request(MDIR_ALLOC_MEM, 0, NULL, 8);
    EQUAL(request(MDIR_SET_STR, 0, spare, 9), -1);
    EQUAL(request(MDIR_FREE_MEM, 0, spare, 0), 0);
    EQUAL(request(MDIR_FREE_MEM, 0, spare, 0), -1);
    EQUAL(request(MDIR_SET_STR, 0, got, MOST + 1), -1);

    char *live = (char *)request(MDIR_ALLOC_MEM, 0, NULL, MOST);
    CHECK(live != NULL);
    EQUAL(request(MDIR_SET_STR, MDIR_OPEN_FLAG, live, 10), 10);
    EQUAL(request(MDIR_FREE_MEM, 0, live, 0), -1);
    EQUAL(request(MDIR_UPDATE_STR, 0, live, MOST), 0);
    live[MOST - 1] = 'z';
    barrier();
    memset(name, peer ? 'b' : 'a', 255);
    EQUAL(request(MDIR_GET_STR, 0, got, sizeof got), MOST);
    EQUAL(got[MOST - 1], 'z');

    EQUAL(request(MDIR_GET_STR, 0, NULL, 8), -1);
    EQUAL(request(MDIR_GET_STR, 0, got, -1), -1);
    EQUAL(request(MDIR_QUERY_STR, 0, got, 8), -1);
    EQUAL(plain(8), -1);
    EQUAL(plain(35), -1);
    key = NULL;
    EQUAL(plain(MDIR_SET_STR), -1);
    EQUAL(sss_mdir_request(NULL, NULL), -1);
}

void global_names(void)
{
    static CL_QUERY_ENTRY entry;
    if (rank == 0) {
        EQUAL(set_gnameU4(1234), 1234);
        EQUAL(get_gnameU4(), 1234);
        EQUAL(get_gnameU8(), ~0ULL);
    }
    barrier();
    if (rank == 1) {
        EQUAL(set_gnameU4(1234), ~0U);
        EQUAL(get_gnameU8() >> 48, 2);
        EQUAL(get_gnameU4(), ~0U);
    }
    id[0] = 1234;
    EQUAL(request(MDIR_RmtQUERY_U4, 0, &entry, sizeof entry), sizeof entry);
    CHECK((entry.type & MDIR_TYPE_GNAME) && set_newtask(entry.cur_node, entry.cur_task) == 0);
}
