/* Checks the calls that some part of Open MPI gets wrong. It aborts at the first mistake.
 * With the argument `threads` it asks for MPI_THREAD_MULTIPLE. Rank 0 prints each refused window. */
#include <glob.h>
#include <mpi.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define WORLD MPI_COMM_WORLD
#define CHECK(holds) ((holds) ? (void)0 : fail(#holds, __LINE__))

static int rank, ranks, left, right;

static void fail(const char *what, int line) {
    fprintf(stderr, "rank %d, line %d: %s does not hold\n", rank, line, what);
    MPI_Abort(WORLD, 1);
}

/* Receives `sent` ints into `count` of a type with MPI_Mrecv or MPI_Imrecv. MPI_Recv is the model. */
static void matched_receive(MPI_Datatype type, int count, int sent, int room) {
    size_t bytes = (size_t)room * sizeof(int);
    int *out = malloc(bytes), *model = malloc(bytes), *in = malloc(bytes);
    for (int i = 0; i < sent; i++)
        out[i] = 7 * i + rank;
    memset(model, 0xff, bytes);
    MPI_Type_commit(&type);
    MPI_Sendrecv(out, sent, MPI_INT, right, 4, model, count, type, left, 4, WORLD, MPI_STATUS_IGNORE);
    for (int blocks = 0; blocks < 2; blocks++) {
        MPI_Request send, receive;
        MPI_Message message;
        MPI_Status status;
        int elements;
        memset(in, 0xff, bytes);
        MPI_Issend(out, sent, MPI_INT, right, 5, WORLD, &send);
        MPI_Mprobe(MPI_ANY_SOURCE, 5, WORLD, &message, MPI_STATUS_IGNORE);
        if (blocks) {
            MPI_Mrecv(in, count, type, &message, &status);
        } else {
            MPI_Imrecv(in, count, type, &message, &receive);
            MPI_Wait(&receive, &status);
        }
        MPI_Get_elements(&status, MPI_INT, &elements);
        CHECK(status.MPI_SOURCE == left && status.MPI_TAG == 5 && elements == sent);
        CHECK(message == MPI_MESSAGE_NULL && memcmp(in, model, bytes) == 0);
        MPI_Wait(&send, MPI_STATUS_IGNORE);
    }
    MPI_Type_free(&type);
    free(out);
    free(model);
    free(in);
}

static void matched_receives(void) {
    MPI_Datatype type, inner;
    MPI_Type_vector(4, 1, 2, MPI_INT, &type);
    matched_receive(type, 3, 6, 24); /* It ends inside an element. */
    MPI_Type_vector(50000, 1, 3, MPI_INT, &type);
    matched_receive(type, 1, 50000, 150000);
    MPI_Type_create_indexed_block(2, 1, (int[]){1, 0}, MPI_INT, &inner);
    MPI_Type_contiguous(2, inner, &type);
    matched_receive(type, 2, 8, 8); /* No gaps, but another order. */
    MPI_Type_free(&inner);
    MPI_Type_contiguous(3, MPI_INT, &type);
    matched_receive(type, 2, 6, 6);
}

/* Open MPI would make a new handle for every message, and never free one. */
static void message_handles(void) {
    enum { MESSAGES = 200 };
    MPI_Message seen[MESSAGES], message;
    int repeats = 0;
    for (int i = 0; i < MESSAGES; i++) {
        int in = -1, earlier = 0;
        MPI_Send(&i, 1, MPI_INT, right, 7, WORLD);
        MPI_Mprobe(left, 7, WORLD, &message, MPI_STATUS_IGNORE);
        seen[i] = message;
        while (seen[earlier] != message)
            earlier++;
        repeats += earlier < i;
        MPI_Mrecv(&in, 1, MPI_INT, &message, MPI_STATUS_IGNORE);
        CHECK(in == i);
    }
    CHECK(repeats > MESSAGES / 2);
}

enum { CELLS = 64, STARTS = 3 };

/* Starts a persistent send and receive of two of a type, with new data each time. MPI_Pack and
 * MPI_Unpack are the model. */
static void persistent(MPI_Datatype type) {
    typedef int Init(const void *, int, MPI_Datatype, int, int, MPI_Comm, MPI_Request *);
    Init *const modes[] = {MPI_Send_init, MPI_Ssend_init, MPI_Rsend_init, MPI_Bsend_init};
    int out[CELLS], theirs[CELLS], in[CELLS], model[CELLS], packed[CELLS], room = 1 << 16;
    void *attached = malloc((size_t)room);
    MPI_Buffer_attach(attached, room);
    MPI_Type_commit(&type);
    for (int mode = 0; mode < 4; mode++) {
        MPI_Request requests[2];
        MPI_Status statuses[2];
        MPI_Recv_init(in, 2, type, left, 6, WORLD, &requests[0]);
        modes[mode](out, 2, type, right, 6, WORLD, &requests[1]);
        for (int start = 0; start < STARTS; start++) {
            int len = 0;
            for (int i = 0; i < CELLS; i++) {
                out[i] = i + 100 * start + 1000 * rank;
                theirs[i] = i + 100 * start + 1000 * left;
                in[i] = model[i] = -1;
            }
            MPI_Pack(theirs, 2, type, packed, sizeof packed, &len, WORLD);
            MPI_Unpack(packed, len, &(int){0}, model, 2, type, WORLD);
            MPI_Start(&requests[0]);
            MPI_Barrier(WORLD);
            start % 2 ? MPI_Start(&requests[1]) : MPI_Startall(1, &requests[1]);
            MPI_Waitall(2, requests, statuses);
            CHECK(memcmp(in, model, sizeof in) == 0);
        }
        MPI_Request_free(&requests[0]);
        MPI_Request_free(&requests[1]);
    }
    MPI_Type_free(&type);
    MPI_Buffer_detach(&attached, &room);
    free(attached);
}

static void persistent_requests(void) {
    MPI_Datatype type;
    MPI_Type_contiguous(3, MPI_INT, &type);
    persistent(type);
    MPI_Type_create_indexed_block(1, 4, (int[]){3}, MPI_INT, &type);
    persistent(type); /* No gaps, but it starts further on. */
    MPI_Type_vector(5, 1, 2, MPI_INT, &type);
    persistent(type);
}

/* Open MPI makes persistent sends of its own for this. Each rank gets the others' row for it. */
static void transpose(void) {
    enum { ROW = 3, MAX_RANKS = 8 };
    int out[MAX_RANKS][ROW], in[MAX_RANKS][ROW], ones[MAX_RANKS], zeros[MAX_RANKS] = {0};
    MPI_Datatype rows[MAX_RANKS];
    CHECK(ranks <= MAX_RANKS);
    for (int i = 0; i < ranks; i++) {
        MPI_Type_create_subarray(2, (int[]){ranks, ROW}, (int[]){1, ROW}, (int[]){i, 0}, MPI_ORDER_C, MPI_INT, &rows[i]);
        MPI_Type_commit(&rows[i]);
        ones[i] = 1;
        for (int j = 0; j < ROW; j++)
            out[i][j] = 100 * rank + 10 * i + j;
    }
    MPI_Alltoallw(out, ones, zeros, rows, in, ones, zeros, rows, WORLD);
    for (int i = 0; i < ranks; i++) {
        for (int j = 0; j < ROW; j++)
            CHECK(in[i][j] == 100 * i + 10 * rank + j);
        MPI_Type_free(&rows[i]);
    }
}

static int refused(int code, const char *what) {
    if (code != MPI_SUCCESS && rank == 0)
        printf("refused: %s\n", what);
    return code != MPI_SUCCESS;
}

/* Each rank fetches from and adds to its own five cells in every rank's window. */
static void get_accumulate(void) {
    int *cells = malloc(5 * (size_t)ranks * sizeof *cells), step[5] = {1, 1, 1, 1, 1}, old[5];
    for (int i = 0; i < 5 * ranks; i++)
        cells[i] = 1000 * rank + i + 1;
    MPI_Win window;
    MPI_Aint bytes = 5 * ranks * (MPI_Aint)sizeof *cells;
    if (refused(MPI_Win_create(cells, bytes, sizeof *cells, MPI_INFO_NULL, WORLD, &window), "created"))
        return;
    MPI_Datatype wrapped;
    MPI_Type_contiguous(1, MPI_INT, &wrapped);
    MPI_Type_commit(&wrapped);
    MPI_Win_lock_all(0, window);
    for (int to = 0; to < ranks; to++) {
        MPI_Get_accumulate(step, 5, wrapped, old, 5, wrapped, to, 5 * rank, 5, wrapped, MPI_SUM, window);
        MPI_Win_flush(to, window);
        for (int i = 0; i < 5; i++)
            CHECK(old[i] == 1000 * to + 5 * rank + i + 1);
    }
    MPI_Win_unlock_all(window);
    MPI_Win_free(&window);
    for (int i = 0; i < 5 * ranks; i++)
        CHECK(cells[i] == 1000 * rank + i + 2);
    MPI_Type_free(&wrapped);
    free(cells);
}

enum { PIECES = 600, WIDEST = 100, TURNS = 3 };

/* All ranks add to every `stride`th cell of the last rank's window at once, while its owner keeps
 * changing the cells between. An accumulate that is atomic fetches each count of additions once. */
static void strided_accumulate(int stride) {
    static double cells[PIECES * WIDEST + 1];
    double steps[PIECES], old[2 * PIECES], counts[PIECES] = {0};
    int owner = ranks - 1, all = TURNS * ranks, len = PIECES * stride + 1, places[PIECES];
    MPI_Win window;
    MPI_Datatype scattered, alternate;
    MPI_Request request;
    memset(cells, 0, sizeof cells);
    if (refused(MPI_Win_create(cells, sizeof cells, sizeof *cells, MPI_INFO_NULL, WORLD, &window), "created"))
        return;
    for (int i = 0; i < PIECES; i++) {
        steps[i] = i + 1;
        places[i] = 1 + stride * (PIECES - 1 - i);
    }
    MPI_Type_create_indexed_block(PIECES, 1, places, MPI_DOUBLE, &scattered);
    MPI_Type_vector(PIECES, 1, 2, MPI_DOUBLE, &alternate);
    MPI_Type_commit(&scattered);
    MPI_Type_commit(&alternate);
    MPI_Win_lock_all(0, window);
    for (int turn = 0; turn < TURNS; turn++) {
        MPI_Rget_accumulate(steps, PIECES, MPI_DOUBLE, old, 1, alternate, owner, 0, 1, scattered, MPI_SUM, window, &request);
        for (int i = 0; i < len; i += stride)
            cells[i]++;
        MPI_Wait(&request, MPI_STATUS_IGNORE);
        for (int i = 0; i < PIECES; i++)
            counts[i] += old[2 * i] / steps[i];
    }
    MPI_Win_unlock_all(window);
    MPI_Allreduce(MPI_IN_PLACE, counts, PIECES, MPI_DOUBLE, MPI_SUM, WORLD);
    for (int i = 0; i < PIECES; i++)
        CHECK(counts[i] == all * (all - 1) / 2 && (rank != owner || cells[places[i]] == all * steps[i]));

    MPI_Win_fence(0, window);
    if (rank == 0) {
        MPI_Accumulate(steps, PIECES, MPI_DOUBLE, owner, 0, 1, scattered, MPI_REPLACE, window);
        MPI_Accumulate(steps, PIECES, MPI_DOUBLE, owner, 0, 1, scattered, MPI_PROD, window);
    }
    MPI_Win_fence(0, window);
    for (int i = 0; i < PIECES && rank == owner; i++)
        CHECK(cells[places[i]] == steps[i] * steps[i] && cells[places[i] - 1] == TURNS);
    MPI_Win_free(&window);
    MPI_Type_free(&scattered);
    MPI_Type_free(&alternate);
}

static void dynamic_window(void) {
    int cell = -1;
    MPI_Aint own, theirs;
    MPI_Win window;
    if (refused(MPI_Win_create_dynamic(MPI_INFO_NULL, WORLD, &window), "dynamic"))
        return;
    MPI_Win_attach(window, &cell, sizeof cell);
    MPI_Get_address(&cell, &own);
    MPI_Sendrecv(&own, 1, MPI_AINT, left, 0, &theirs, 1, MPI_AINT, right, 0, WORLD, MPI_STATUS_IGNORE);
    MPI_Win_fence(0, window);
    MPI_Put(&rank, 1, MPI_INT, right, theirs, 1, MPI_INT, window);
    MPI_Win_fence(0, window);
    CHECK(cell == left);
    MPI_Win_detach(window, &cell);
    MPI_Win_free(&window);
}

/* Only the library sets the error, so this is left out where the program runs without it. */
static void empty_status(void) {
    int done;
    MPI_Status status = {.MPI_ERROR = MPI_ERR_OTHER};
    MPI_Request_get_status(MPI_REQUEST_NULL, &done, MPI_STATUS_IGNORE);
    MPI_Request_get_status(MPI_REQUEST_NULL, &done, &status);
    CHECK(done && status.MPI_ERROR == MPI_SUCCESS);
}

/* A send that has been received cannot be cancelled, and a receive with no message must be. */
static void cancelled_requests(void) {
    MPI_Request requests[4];
    MPI_Status statuses[4];
    int in = -1, cancelled;
    MPI_Isend(&rank, 1, MPI_INT, right, 20, WORLD, &requests[0]);
    MPI_Issend(&rank, 1, MPI_INT, right, 20, WORLD, &requests[1]);
    MPI_Send_init(&rank, 1, MPI_INT, right, 20, WORLD, &requests[2]);
    MPI_Start(&requests[2]);
    MPI_Irecv(&cancelled, 1, MPI_INT, left, 21, WORLD, &requests[3]);
    for (int i = 0; i < 3; i++)
        MPI_Recv(&in, 1, MPI_INT, left, 20, WORLD, MPI_STATUS_IGNORE);
    MPI_Barrier(WORLD);
    for (int i = 0; i < 4; i++)
        MPI_Cancel(&requests[i]);
    MPI_Waitall(4, requests, statuses);
    for (int i = 0; i < 4; i++) {
        MPI_Test_cancelled(&statuses[i], &cancelled);
        CHECK(in == left && cancelled == (i == 3));
    }
    MPI_Request_free(&requests[2]);
}

static void *doze(void *unused) {
    while (sleep(100) == 0)
        continue;
    return unused;
}

/* The library takes the place of sleep(), through which a thread must still be cancelled. */
static void cancel_a_sleeper(void) {
    pthread_t thread;
    void *result;
    CHECK(pthread_create(&thread, NULL, doze, NULL) == 0 && pthread_cancel(thread) == 0);
    CHECK(pthread_join(thread, &result) == 0 && result == PTHREAD_CANCELED);
}

/* Open MPI unloads code that a thread runs as it ends, so none of MBCF's may outlive MPI. */
static int threads_of_mbcf(void) {
    enum { EXITING = 4 };
    glob_t paths;
    int count = 0;
    CHECK(glob("/proc/self/task/*/stat", 0, NULL, &paths) == 0);
    for (size_t i = 0; i < paths.gl_pathc; i++) {
        unsigned flags;
        FILE *file = fopen(paths.gl_pathv[i], "r");
        if (!file)
            continue;
        count += fscanf(file, "%*d (mbcf-%*s %*c %*d %*d %*d %*d %*d %u", &flags) == 1 && !(flags & EXITING);
        fclose(file);
    }
    globfree(&paths);
    return count;
}

int main(int argc, char **argv) {
    int level, threads = argc > 1 && strcmp(argv[1], "threads") == 0;
    MPI_Init_thread(&argc, &argv, threads ? MPI_THREAD_MULTIPLE : MPI_THREAD_SINGLE, &level);
    MPI_Comm_rank(WORLD, &rank);
    MPI_Comm_size(WORLD, &ranks);
    left = (rank + ranks - 1) % ranks;
    right = (rank + 1) % ranks;
    cancel_a_sleeper();
    const char *preloaded = getenv("LD_PRELOAD");
    if (preloaded && strstr(preloaded, "libmbcf_ompi"))
        empty_status();
    message_handles();
    matched_receives();
    persistent_requests();
    cancelled_requests();
    transpose();
    MPI_Comm_set_errhandler(WORLD, MPI_ERRORS_RETURN);
    get_accumulate();
    strided_accumulate(2);
    strided_accumulate(WIDEST);
    dynamic_window();
    CHECK(threads_of_mbcf() > 0);
    return MPI_Finalize() || threads_of_mbcf() > 0;
}
