/* Times MPI between two ranks. Takes the seconds for each test, and prints a line of figures:
 * one-way latency in us, messages a second, MB/s, and the us of a get and of two fetch-and-adds. */
#include <mpi.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { BATCH = 64, LONG_BYTES = 1 << 20, MOST_BATCHES = 1 << 16 };

static int rank;
static MPI_Win window;
static uint64_t added;
static unsigned char *message;

static void check(int holds, const char *what) {
    if (!holds) {
        fprintf(stderr, "wrong data in %s\n", what);
        MPI_Abort(MPI_COMM_WORLD, 1);
    }
}

static void ping_pong(void) {
    for (uint64_t i = 0; i < BATCH; i++) {
        uint64_t word = i;
        if (rank == 0)
            MPI_Send(&word, 8, MPI_BYTE, 1, 0, MPI_COMM_WORLD);
        word = BATCH;
        MPI_Recv(&word, 8, MPI_BYTE, !rank, 0, MPI_COMM_WORLD, MPI_STATUS_IGNORE);
        if (rank == 1)
            MPI_Send(&word, 8, MPI_BYTE, 0, 0, MPI_COMM_WORLD);
        check(word == i, "a ping-pong");
    }
}

/* A batch of messages under way at once, then an answer. Like the OSU benchmarks, it uses one
 * buffer for all of them. */
static void stream(int bytes) {
    static unsigned char stamp;
    MPI_Request requests[BATCH];
    stamp++;
    if (rank == 0)
        message[0] = message[bytes - 1] = stamp;
    for (int i = 0; i < BATCH; i++) {
        if (rank == 0)
            MPI_Isend(message, bytes, MPI_BYTE, 1, 0, MPI_COMM_WORLD, &requests[i]);
        else
            MPI_Irecv(message, bytes, MPI_BYTE, 0, 0, MPI_COMM_WORLD, &requests[i]);
    }
    MPI_Status statuses[BATCH];
    MPI_Waitall(BATCH, requests, statuses);
    check(message[0] == stamp && message[bytes - 1] == stamp, "a stream");
    if (rank == 0)
        MPI_Recv(NULL, 0, MPI_BYTE, 1, 1, MPI_COMM_WORLD, MPI_STATUS_IGNORE);
    else
        MPI_Send(NULL, 0, MPI_BYTE, 0, 1, MPI_COMM_WORLD);
}

static void short_stream(void) { stream(8); }
static void long_stream(void) { stream(LONG_BYTES); }

static void get(void) {
    for (int i = 0; rank == 0 && i < BATCH; i++) {
        uint64_t word = added + 1;
        MPI_Get(&word, 1, MPI_UINT64_T, 1, 0, 1, MPI_UINT64_T, window);
        MPI_Win_flush(1, window);
        check(word == added, "a get");
    }
}

static void fetch_and_add(void) {
    for (int i = 0; rank == 0 && i < BATCH; i++) {
        uint64_t one = 1, old = added + 1;
        MPI_Fetch_and_op(&one, &old, MPI_UINT64_T, 1, 0, MPI_SUM, window);
        MPI_Win_flush(1, window);
        check(old == added++, "a fetch-and-add");
    }
}

static void open_window(MPI_Info hints) {
    uint64_t *base;
    MPI_Win_allocate(8, 8, hints, MPI_COMM_WORLD, &base, &window);
    *base = added = 0;
    MPI_Barrier(MPI_COMM_WORLD);
    if (rank == 0)
        MPI_Win_lock(MPI_LOCK_SHARED, 1, 0, window);
}

static void close_window(void) {
    if (rank == 0)
        MPI_Win_unlock(1, window);
    MPI_Win_free(&window);
}

static int by_value(const void *left, const void *right) {
    double a = *(const double *)left, b = *(const double *)right;
    return (a > b) - (a < b);
}

/* The median of `count` batches, in seconds for one operation. */
static double run(void (*batch)(void), int count) {
    static double times[MOST_BATCHES];
    MPI_Bcast(&count, 1, MPI_INT, 0, MPI_COMM_WORLD);
    for (int i = 0; i < count; i++) {
        double start = MPI_Wtime();
        batch();
        times[i] = MPI_Wtime() - start;
    }
    qsort(times, (size_t)count, sizeof *times, by_value);
    return times[count / 2] / BATCH;
}

/* A trial warms everything up, and shows how many batches fill the time. */
static double measure(void (*batch)(void), double seconds) {
    double count = seconds / (run(batch, 3) * BATCH + 1e-9);
    return run(batch, count < 3 ? 3 : count > MOST_BATCHES ? MOST_BATCHES : (int)count);
}

int main(int argc, char **argv) {
    MPI_Init(&argc, &argv);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    double seconds = argc > 1 ? atof(argv[1]) : 0.2;
    MPI_Alloc_mem(LONG_BYTES, MPI_INFO_NULL, &message);
    memset(message, 1, LONG_BYTES);

    double latency = measure(ping_pong, seconds) / 2;
    double rate = 1 / measure(short_stream, seconds);
    double bandwidth = LONG_BYTES / measure(long_stream, seconds);

    open_window(MPI_INFO_NULL);
    double adding = measure(fetch_and_add, seconds);
    double getting = measure(get, seconds);
    close_window();

    /* Without this standard promise MPICH does not hand its atomics to libfabric. */
    MPI_Info hint;
    MPI_Info_create(&hint);
    MPI_Info_set(hint, "accumulate_ops", "same_op");
    open_window(hint);
    double hinted = measure(fetch_and_add, seconds);
    close_window();
    MPI_Info_free(&hint);

    if (rank == 0)
        printf("%f %f %f %f %f %f\n", latency * 1e6, rate, bandwidth / 1e6, getting * 1e6,
               adding * 1e6, hinted * 1e6);
    MPI_Free_mem(message);
    MPI_Finalize();
    return 0;
}
