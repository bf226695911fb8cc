/* One thread sends to its own rank, and frees or restarts each request as soon as it is complete.
 * Another keeps polling, and so is often the one that completes it. */
#include <mpi.h>
#include <pthread.h>

enum { SENDS = 60000, LEN = 1100, DATA = 1, END = 2 };

static void await(MPI_Request *request) {
    for (int done = 0; !done;)
        MPI_Test(request, &done, MPI_STATUS_IGNORE);
}

static void *poll_until_the_end(void *unused) {
    MPI_Request end;
    MPI_Irecv(NULL, 0, MPI_INT, 0, END, MPI_COMM_WORLD, &end);
    await(&end);
    return unused;
}

int main(int argc, char **argv) {
    static int out[4 * LEN], in[LEN];
    int level;
    pthread_t poller;
    MPI_Request persistent, plain;
    MPI_Init_thread(&argc, &argv, MPI_THREAD_MULTIPLE, &level);
    pthread_create(&poller, NULL, poll_until_the_end, NULL);
    MPI_Send_init(out, LEN, MPI_INT, 0, DATA, MPI_COMM_WORLD, &persistent);
    for (int sent = 0, received = 0; sent < SENDS;) {
        out[0] = sent++;
        if (sent < SENDS / 2) {
            MPI_Start(&persistent);
            await(&persistent);
        } else {
            MPI_Isend(out, LEN, MPI_INT, 0, DATA, MPI_COMM_WORLD, &plain);
            await(&plain);
        }
        for (; sent % 8 == 0 && received < sent; received++) {
            MPI_Recv(in, LEN, MPI_INT, 0, DATA, MPI_COMM_WORLD, MPI_STATUS_IGNORE);
            if (in[0] != received)
                MPI_Abort(MPI_COMM_WORLD, 1);
        }
    }
    MPI_Request_free(&persistent);
    /* The library has these two wait in another way. */
    out[LEN - 1] = SENDS;
    MPI_Send(out, LEN, MPI_INT, 0, DATA, MPI_COMM_WORLD);
    MPI_Recv(in, LEN, MPI_INT, 0, DATA, MPI_COMM_WORLD, MPI_STATUS_IGNORE);
    if (in[LEN - 1] != SENDS)
        MPI_Abort(MPI_COMM_WORLD, 1);
    MPI_Ssend(NULL, 0, MPI_INT, 0, END, MPI_COMM_WORLD);
    pthread_join(poller, NULL);
    return MPI_Finalize();
}
