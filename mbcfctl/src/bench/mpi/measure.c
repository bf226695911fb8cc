/* Times MPI's operations.
 *
 *     measure SECONDS FILE all|local TEST:BYTES...
 *
 * FILE is a page that ranks 0 and 1 both map. With `local`, only ranks that share a node take part.
 * Each test prints `figure`, the seconds of one operation, and the distance between the two ranks'
 * cores before and after it.
 *
 * An operation of a batch has buffers of its own, so that every byte can be checked afterwards. */
#include <fcntl.h>
#include <mpi.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#ifdef COUNT_INSTRUCTIONS
#include <valgrind/callgrind.h>
#endif

enum {
    MAX_BATCH = 64, /* The OSU benchmarks' window. */
    MAX_BATCHES = 1 << 16,
    /* The distance is the least of several trials, under a millisecond in all. */
    TRIALS = 8,
    BOUNCES = 250,
    SPINS = 10000, /* Far longer than a bounce, so the other rank is waiting for this core. */
};

static MPI_Comm comm;
static int rank, ranks;
static atomic_uint *shared;

/* The test in hand. `words` are those of one message, and `stamp` differs from batch to batch. */
static int batch, words;
static uint64_t stamp, *out, *in;
static MPI_Win window;
static uint64_t added;

static void require(int holds, const char *what) {
    if (!holds) {
        fprintf(stderr, "measure: %s\n", what);
        MPI_Abort(MPI_COMM_WORLD, 1);
    }
}

/* What a rank has at this place in `out`. The factors are large and odd, to stir every byte. */
static uint64_t word(int owner, size_t at) {
    return (at + 1) * 0x9e3779b97f4a7c15u + stamp * 0xbf58476d1ce4e5b9u + (uint64_t)owner * 0x94d049bb133111ebu;
}

static uint64_t *slot(uint64_t *buffer, int index) { return buffer + (size_t)index * (size_t)words; }

static int holds(const uint64_t *data, size_t count, int owner, size_t from) {
    uint64_t wrong = 0;
    for (size_t at = 0; at < count; at++)
        wrong |= data[at] ^ word(owner, from + at);
    return !wrong;
}

static void send(int index) { MPI_Send(slot(out, index), words, MPI_UINT64_T, !rank, 0, comm); }

static void receive(int index) {
    MPI_Recv(slot(in, index), words, MPI_UINT64_T, !rank, 0, comm, MPI_STATUS_IGNORE);
}

static void ping_pong(void) {
    for (int i = 0; i < batch; i++) {
        (rank == 0 ? send : receive)(i);
        (rank == 0 ? receive : send)(i);
    }
}

static int has_the_others(void) { return holds(in, (size_t)batch * (size_t)words, !rank, 0); }

/* A batch of messages under way at once, then an answer. */
static void stream(void) {
    MPI_Request requests[MAX_BATCH];
    MPI_Status statuses[MAX_BATCH];
    for (int i = 0; i < batch; i++) {
        if (rank == 0)
            MPI_Isend(slot(out, i), words, MPI_UINT64_T, 1, 0, comm, &requests[i]);
        else
            MPI_Irecv(slot(in, i), words, MPI_UINT64_T, 0, 0, comm, &requests[i]);
    }
    MPI_Waitall(batch, requests, statuses);
    if (rank == 0)
        MPI_Recv(NULL, 0, MPI_BYTE, 1, 1, comm, MPI_STATUS_IGNORE);
    else
        MPI_Send(NULL, 0, MPI_BYTE, 0, 1, comm);
}

static int has_the_stream(void) { return rank == 0 || has_the_others(); }

static void allreduce(void) {
    for (int i = 0; i < batch; i++)
        MPI_Allreduce(slot(out, i), slot(in, i), words, MPI_UINT64_T, MPI_BXOR, comm);
}

static int has_the_reduction(void) {
    uint64_t wrong = 0;
    for (size_t at = 0; at < (size_t)batch * (size_t)words; at++) {
        uint64_t rest = in[at];
        for (int owner = 0; owner < ranks; owner++)
            rest ^= word(owner, at);
        wrong |= rest;
    }
    return !wrong;
}

static void all_to_all(void) {
    for (int i = 0; i < batch; i++)
        MPI_Alltoall(slot(out, i * ranks), words, MPI_UINT64_T, slot(in, i * ranks), words, MPI_UINT64_T, comm);
}

static int has_its_parts(void) {
    int right = 1;
    for (int i = 0; i < batch * ranks; i++) {
        size_t from = (size_t)(i - i % ranks + rank) * (size_t)words;
        right &= holds(slot(in, i), (size_t)words, i % ranks, from);
    }
    return right;
}

static void get(void) {
    for (int i = 0; rank == 0 && i < batch; i++) {
        MPI_Get(&in[i], 1, MPI_UINT64_T, 1, 0, 1, MPI_UINT64_T, window);
        MPI_Win_flush(1, window);
    }
}

static void fetch_and_add(void) {
    static const uint64_t one = 1;
    for (int i = 0; rank == 0 && i < batch; i++) {
        MPI_Fetch_and_op(&one, &in[i], MPI_UINT64_T, 1, 0, MPI_SUM, window);
        MPI_Win_flush(1, window);
    }
}

static int has_counted(uint64_t step) {
    int right = 1;
    for (int i = 0; rank == 0 && i < batch; i++, added += step)
        right &= in[i] == added;
    return right;
}

static int has_the_word(void) { return has_counted(0); }
static int has_the_counts(void) { return has_counted(1); }

#ifdef COUNT_INSTRUCTIONS
/* A ping-pong in which rank 0 receives only once the answer is there, so that it never polls in
 * vain. Callgrind counts nothing else. */
static void counted(void) {
    if (stamp > 1)
        CALLGRIND_START_INSTRUMENTATION;
    for (int i = 0; i < batch; i++) {
        (rank == 0 ? send : receive)(i);
        while (rank == 0 && !atomic_exchange(shared, 0))
            continue;
        (rank == 0 ? receive : send)(i);
        if (rank == 1)
            atomic_store(shared, 1);
    }
    if (stamp > 1)
        CALLGRIND_DUMP_STATS;
    CALLGRIND_STOP_INSTRUMENTATION;
}
#endif

typedef struct {
    const char *name;
    void (*run)(void);
    int (*is_right)(void);
    int batch_bytes; /* A batch is cut down to this, or to one operation. */
    enum { NO_WINDOW, PLAIN, HINTED } window;
} Test;

static const Test TESTS[] = {
    {"ping-pong", ping_pong, has_the_others, 1 << 20, NO_WINDOW},
    {"stream", stream, has_the_stream, 16 << 20, NO_WINDOW},
    {"allreduce", allreduce, has_the_reduction, 1 << 20, NO_WINDOW},
    {"all-to-all", all_to_all, has_its_parts, 4 << 10, NO_WINDOW},
    {"get", get, has_the_word, 1 << 20, PLAIN},
    {"fetch-add", fetch_and_add, has_the_counts, 1 << 20, PLAIN},
    {"hinted-fetch-add", fetch_and_add, has_the_counts, 1 << 20, HINTED},
};

static void open_window(int hinted) {
    MPI_Info hints;
    MPI_Info_create(&hints);
    /* Without this standard promise MPICH does not hand its atomics to libfabric. */
    if (hinted)
        MPI_Info_set(hints, "accumulate_ops", "same_op");
    uint64_t *base;
    MPI_Win_allocate(8, 8, hints, comm, &base, &window);
    MPI_Info_free(&hints);
    *base = added = word(1, 0);
    MPI_Barrier(comm);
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

/* The seconds of one batch, which has `total` words in each buffer. */
static double time_batch(const Test *test, size_t total) {
    stamp++;
    for (size_t at = 0; at < total; at++)
        out[at] = word(rank, at);
    if (test->window)
        memset(in, 0, total * sizeof *in);
    MPI_Barrier(comm);
    double start = MPI_Wtime();
    test->run();
    double took = MPI_Wtime() - start;
    /* A rank that checked while another is being timed would take its core or its memory's time. */
    MPI_Barrier(comm);
    require(test->is_right(), "wrong data");
    return took;
}

/* The nanoseconds in which a word goes from rank 0's core to rank 1's and back. With more ranks
 * they share the cores, and it is 0. */
static double distance(void) {
    if (ranks > 2)
        return 0;
    MPI_Barrier(comm);
    double least = 1;
    for (int trial = 0; trial < TRIALS; trial++) {
        double start = MPI_Wtime();
        for (int i = 0; i < BOUNCES; i++) {
            for (int spins = 0; atomic_load(shared) != (unsigned)rank; spins++)
                if (spins > SPINS)
                    sched_yield();
            atomic_store(shared, (unsigned)!rank);
        }
        double took = MPI_Wtime() - start;
        least = took < least ? took : least;
    }
    return least * 1e9 / BOUNCES;
}

/* The median batch's seconds for one operation. The first batches warm up and set the number. */
static double time_operation(const Test *test, size_t total, double seconds) {
    static double times[MAX_BATCHES];
    time_batch(test, total);
    double start = MPI_Wtime();
    time_batch(test, total);
    double fitting = seconds / (MPI_Wtime() - start);
    int count = fitting < 3 ? 3 : fitting > MAX_BATCHES ? MAX_BATCHES : (int)fitting;
    MPI_Bcast(&count, 1, MPI_INT, 0, comm);
    for (int i = 0; i < count; i++)
        times[i] = time_batch(test, total);
    qsort(times, (size_t)count, sizeof *times, by_value);
    return times[count / 2] / batch;
}

static void allocate(size_t total) {
    size_t page = (size_t)getpagesize(), bytes = (total * sizeof *out + page - 1) / page * page;
    out = aligned_alloc(page, bytes);
    in = aligned_alloc(page, bytes);
    require(out && in, "no memory");
}

static void measure(const Test *test, int bytes, double seconds) {
    int parts = test->run == all_to_all ? ranks : 1, fitting = test->batch_bytes / bytes / parts;
    words = bytes / (int)sizeof *out;
    batch = fitting < 1 ? 1 : fitting > MAX_BATCH ? MAX_BATCH : fitting;
    size_t total = (size_t)batch * (size_t)parts * (size_t)words;
    allocate(total);
    if (test->window)
        open_window(test->window == HINTED);
    double before = distance(), operation = time_operation(test, total, seconds), after = distance();
    if (test->window)
        close_window();
    if (rank == 0)
        printf("figure %g %g %g\n", operation, before, after);
    free(out);
    free(in);
}

static void run(const char *request, double seconds) {
    char name[32];
    int bytes;
    require(sscanf(request, "%31[^:]:%d", name, &bytes) == 2 && bytes >= 8, "a test is NAME:BYTES");
#ifdef COUNT_INSTRUCTIONS
    if (strcmp(name, "counted") == 0) {
        words = bytes / (int)sizeof *out;
        batch = COUNT_INSTRUCTIONS;
        allocate((size_t)batch * (size_t)words);
        for (int pass = 0; pass < 2; pass++)
            time_batch(&(Test){.run = counted, .is_right = has_the_others}, (size_t)batch * (size_t)words);
        return;
    }
#endif
    const Test *test = TESTS;
    while (strcmp(test->name, name) != 0)
        require(++test < TESTS + sizeof TESTS / sizeof *TESTS, "no such test");
    measure(test, bytes, seconds);
}

int main(int argc, char **argv) {
    MPI_Init(&argc, &argv);
    require(argc > 3, "too few arguments");
    shared = mmap(NULL, sizeof *shared, PROT_READ | PROT_WRITE, MAP_SHARED, open(argv[2], O_RDWR), 0);
    require(shared != MAP_FAILED, "cannot map the file");
    MPI_Comm node;
    int local = strcmp(argv[3], "local") == 0, neighbours;
    MPI_Comm_split_type(MPI_COMM_WORLD, MPI_COMM_TYPE_SHARED, 0, MPI_INFO_NULL, &node);
    MPI_Comm_size(node, &neighbours);
    comm = local ? node : MPI_COMM_WORLD;
    MPI_Comm_rank(comm, &rank);
    MPI_Comm_size(comm, &ranks);
    require(local || neighbours < ranks, "all the ranks are on one node");
    for (int i = 4; ranks > 1 && i < argc; i++)
        run(argv[i], atof(argv[1]));

    /* A rank that takes no part must not spin. */
    MPI_Request end;
    MPI_Ibarrier(MPI_COMM_WORLD, &end);
    for (int done = 0; !done; usleep(10000))
        MPI_Test(&end, &done, MPI_STATUS_IGNORE);
    MPI_Comm_free(&node);
    return MPI_Finalize();
}
