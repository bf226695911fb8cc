/* Checks what an MPI program relies on, on two ranks or more. It aborts at the first mistake. */
#include <mpi.h>
#include <pthread.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define WORLD MPI_COMM_WORLD
#define CHECK(holds) ((holds) ? (void)0 : fail(#holds, __LINE__))

enum { LONGEST = 1200000, THREADS = 3 };

/* Each side of the inject size, the eager limit, a piece of a window and a staging chunk. */
static const int SIZES[] = {0, 1, 4096, 4097, 16384, 16385, 32769, 131072, 131073, LONGEST};
enum { SIZE_COUNT = sizeof SIZES / sizeof *SIZES };

static int rank, ranks, left, right;
static unsigned char *out, *in;

static void fail(const char *what, int line) {
    fprintf(stderr, "rank %d, line %d: %s does not hold\n", rank, line, what);
    MPI_Abort(WORLD, 1);
}

static unsigned char byte(int seed, int at) {
    return (unsigned char)(((uint32_t)at + (uint32_t)seed * 977u) * 2654435761u >> 24);
}

static void fill(unsigned char *bytes, int len, int seed) {
    for (int at = 0; at < len; at++)
        bytes[at] = byte(seed, at);
}

static int holds(const unsigned char *bytes, int len, int seed) {
    for (int at = 0; at < len; at++)
        if (bytes[at] != byte(seed, at))
            return 0;
    return 1;
}

static int length(const MPI_Status *status) {
    int len;
    MPI_Get_count(status, MPI_BYTE, &len);
    return len;
}

static void send_modes(void) {
    typedef int Send(const void *, int, MPI_Datatype, int, int, MPI_Comm, MPI_Request *);
    Send *const modes[] = {MPI_Isend, MPI_Issend, MPI_Ibsend, MPI_Irsend};
    int room = 2 * (LONGEST + MPI_BSEND_OVERHEAD);
    void *attached = malloc((size_t)room);
    /* Each mode with its receive posted first, then all but the ready mode with it posted late. */
    for (int round = 0; round < 7; round++) {
        for (int size = 0; size < SIZE_COUNT; size++) {
            int len = SIZES[size], early = round < 4;
            MPI_Request send, receive;
            MPI_Status status;
            MPI_Buffer_attach(attached, room);
            fill(out, len, rank + round);
            memset(in, 0, (size_t)len);
            if (early) {
                MPI_Irecv(in, len, MPI_BYTE, left, size, WORLD, &receive);
                MPI_Sendrecv(NULL, 0, MPI_BYTE, left, 99, NULL, 0, MPI_BYTE, right, 99, WORLD, &status);
            }
            modes[round % 4](out, len, MPI_BYTE, right, size, WORLD, &send);
            if (!early) {
                MPI_Probe(left, size, WORLD, &status);
                CHECK(length(&status) == len);
                MPI_Irecv(in, len, MPI_BYTE, left, size, WORLD, &receive);
            }
            MPI_Wait(&receive, &status);
            CHECK(length(&status) == len && holds(in, len, left + round));
            MPI_Wait(&send, MPI_STATUS_IGNORE);
            MPI_Buffer_detach(&attached, &room);
        }
    }
    free(attached);
}

static void wildcards(void) {
    if (rank > 0) {
        for (int size = 0; size < SIZE_COUNT; size++) {
            fill(out, SIZES[size], rank);
            MPI_Send(out, SIZES[size], MPI_BYTE, 0, size, WORLD);
        }
        return;
    }
    int *next = calloc((size_t)ranks, sizeof *next);
    for (int count = 0; count < (ranks - 1) * SIZE_COUNT; count++) {
        MPI_Status status;
        MPI_Message message;
        if (count % 2) {
            MPI_Recv(in, LONGEST, MPI_BYTE, MPI_ANY_SOURCE, MPI_ANY_TAG, WORLD, &status);
        } else {
            MPI_Mprobe(MPI_ANY_SOURCE, MPI_ANY_TAG, WORLD, &message, &status);
            MPI_Mrecv(in, length(&status), MPI_BYTE, &message, MPI_STATUS_IGNORE);
        }
        CHECK(status.MPI_TAG == next[status.MPI_SOURCE]++);
        CHECK(length(&status) == SIZES[status.MPI_TAG]);
        CHECK(holds(in, length(&status), status.MPI_SOURCE));
    }
    free(next);
}

static void cancel_and_truncate(void) {
    MPI_Comm comm;
    MPI_Comm_dup(WORLD, &comm);
    MPI_Comm_set_errhandler(comm, MPI_ERRORS_RETURN);
    for (int len = 10; len <= 100000; len *= 100) {
        MPI_Request request;
        MPI_Status status;
        int cancelled, class;
        MPI_Irecv(in, len, MPI_BYTE, left, 0, comm, &request);
        MPI_Cancel(&request);
        MPI_Wait(&request, &status);
        MPI_Test_cancelled(&status, &cancelled);
        CHECK(cancelled);
        MPI_Isend(out, len, MPI_BYTE, right, 1, comm, &request);
        MPI_Error_class(MPI_Recv(in, len - 1, MPI_BYTE, left, 1, comm, &status), &class);
        CHECK(class == MPI_ERR_TRUNCATE);
        MPI_Wait(&request, MPI_STATUS_IGNORE);
    }
    MPI_Comm_free(&comm);
}

static void collectives(void) {
    for (int size = 0; size < SIZE_COUNT; size++) {
        int root = size % ranks, part = SIZES[size] / ranks;
        fill(in, SIZES[size], rank);
        MPI_Bcast(in, SIZES[size], MPI_BYTE, root, WORLD);
        CHECK(holds(in, SIZES[size], root));
        for (int to = 0; to < ranks; to++)
            fill(out + to * part, part, rank * ranks + to);
        MPI_Alltoall(out, part, MPI_BYTE, in, part, MPI_BYTE, WORLD);
        for (int from = 0; from < ranks; from++)
            CHECK(holds(in + from * part, part, from * ranks + rank));
    }
    int sum = rank + 1;
    MPI_Request request;
    MPI_Iallreduce(MPI_IN_PLACE, &sum, 1, MPI_INT, MPI_SUM, WORLD, &request);
    MPI_Wait(&request, MPI_STATUS_IGNORE);
    CHECK(sum == ranks * (ranks + 1) / 2);
}

static void put_and_get(void) {
    MPI_Win window;
    unsigned char *memory = malloc(LONGEST);
    MPI_Win_create(memory, LONGEST, 1, MPI_INFO_NULL, WORLD, &window);
    for (int size = 0; size < SIZE_COUNT; size++) {
        int len = SIZES[size];
        fill(out, len, rank + size);
        MPI_Win_fence(0, window);
        MPI_Put(out, len, MPI_BYTE, right, LONGEST - len, len, MPI_BYTE, window);
        MPI_Win_fence(0, window);
        CHECK(holds(memory + LONGEST - len, len, left + size));
        MPI_Get(in, len, MPI_BYTE, right, LONGEST - len, len, MPI_BYTE, window);
        MPI_Win_fence(0, window);
        CHECK(holds(in, len, rank + size));
    }
    MPI_Win_free(&window);
    free(memory);
}

static void atomics(void) {
    enum { TURNS = 20 };
    struct { int64_t tickets, owner; double total; } *shared;
    MPI_Win window;
    MPI_Win_allocate(sizeof *shared, 8, MPI_INFO_NULL, WORLD, &shared, &window);
    memset(shared, 0, sizeof *shared);
    MPI_Barrier(WORLD);
    int64_t one = 1, none = 0, me = rank + 1, ticket, owner, sums[2] = {0, 0};
    double half = 0.5;
    MPI_Win_lock_all(0, window);
    for (int turn = 0; turn < TURNS; turn++) {
        MPI_Fetch_and_op(&one, &ticket, MPI_INT64_T, 0, 0, MPI_SUM, window);
        MPI_Accumulate(&half, 1, MPI_DOUBLE, 0, 2, 1, MPI_DOUBLE, MPI_SUM, window);
        MPI_Win_flush(0, window);
        sums[0] += ticket;
    }
    MPI_Compare_and_swap(&me, &none, &owner, MPI_INT64_T, 0, 1, window);
    MPI_Win_unlock_all(window);
    sums[1] = owner == 0;
    MPI_Allreduce(MPI_IN_PLACE, sums, 2, MPI_INT64_T, MPI_SUM, WORLD);
    int64_t all = ranks * TURNS;
    CHECK(sums[0] == all * (all - 1) / 2 && sums[1] == 1);
    CHECK(rank > 0 || (shared->tickets == all && shared->total == half * (double)all));
    MPI_Win_free(&window);
}

static void *exchange(void *argument) {
    int tag = *(int *)argument;
    unsigned char *sent = malloc(LONGEST), *received = malloc(LONGEST);
    for (int size = 0; size < SIZE_COUNT; size++) {
        int len = SIZES[size];
        fill(sent, len, rank + tag);
        MPI_Sendrecv(sent, len, MPI_BYTE, right, tag, received, len, MPI_BYTE, left, tag, WORLD,
                     MPI_STATUS_IGNORE);
        CHECK(holds(received, len, left + tag));
    }
    free(sent);
    free(received);
    return NULL;
}

static void threads(void) {
    pthread_t ids[THREADS];
    int tags[THREADS];
    for (int i = 0; i < THREADS; i++) {
        tags[i] = 100 + i;
        CHECK(pthread_create(&ids[i], NULL, exchange, &tags[i]) == 0);
    }
    for (int i = 0; i < THREADS; i++)
        pthread_join(ids[i], NULL);
}

int main(int argc, char **argv) {
    int level;
    MPI_Init_thread(&argc, &argv, MPI_THREAD_MULTIPLE, &level);
    MPI_Comm_rank(WORLD, &rank);
    MPI_Comm_size(WORLD, &ranks);
    CHECK(level == MPI_THREAD_MULTIPLE && ranks > 1);
    left = (rank + ranks - 1) % ranks;
    right = (rank + 1) % ranks;
    out = calloc(LONGEST, 1);
    in = calloc(LONGEST, 1);

    /* With an argument, it waits for a message that never comes. */
    if (argc > 1) {
        fputs("waiting\n", stderr);
        MPI_Recv(in, 1, MPI_BYTE, left, 0, WORLD, MPI_STATUS_IGNORE);
    }
    void (*const parts[])(void) = {send_modes, wildcards, cancel_and_truncate, collectives,
                                   put_and_get, atomics, threads};
    for (size_t part = 0; part < sizeof parts / sizeof *parts; part++) {
        parts[part]();
        MPI_Barrier(WORLD);
    }
    MPI_Finalize();
    return 0;
}
