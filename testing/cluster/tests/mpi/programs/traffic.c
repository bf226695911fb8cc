/* Passes checked messages around a ring until the file that it is given exists. Prints a line a round. */
#include <mpi.h>
#include <stdint.h>
#include <stdio.h>
#include <unistd.h>

enum { LONGEST = 1 << 15 };

/* In words: part of a frame, several frames, a message on a stream, and one that waits for its receive. */
static const int LENGTHS[] = {1, 1, 1, 100, 500, 500, 4000, LONGEST};

static uint64_t word(int rank, uint64_t message, int at) {
    return (uint64_t)rank << 56 ^ message << 16 ^ (uint64_t)at;
}

int main(int argc, char **argv) {
    static uint64_t out[LONGEST], in[LONGEST];
    int rank, ranks, stop = 0;
    MPI_Init(&argc, &argv);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    MPI_Comm_size(MPI_COMM_WORLD, &ranks);
    int left = (rank + ranks - 1) % ranks, right = (rank + 1) % ranks;
    for (uint64_t message = 0; !stop;) {
        for (size_t index = 0; index < sizeof LENGTHS / sizeof *LENGTHS; index++, message++) {
            int len = LENGTHS[index];
            for (int at = 0; at < len; at++)
                out[at] = word(rank, message, at);
            MPI_Sendrecv(out, len, MPI_UINT64_T, right, 0, in, len, MPI_UINT64_T, left, 0, MPI_COMM_WORLD,
                         MPI_STATUS_IGNORE);
            for (int at = 0; at < len; at++) {
                if (in[at] != word(left, message, at)) {
                    fprintf(stderr, "rank %d: word %d of a message of %d is wrong\n", rank, at, len);
                    MPI_Abort(MPI_COMM_WORLD, 1);
                }
            }
        }
        if (rank == 0) {
            puts("round");
            fflush(stdout);
            stop = argc < 2 || access(argv[1], F_OK) == 0;
        }
        MPI_Bcast(&stop, 1, MPI_INT, 0, MPI_COMM_WORLD);
    }
    return MPI_Finalize();
}
