/* Runs with standard input and error closed. Rank 0 then prints what has their numbers, and
 * its /proc/self/status and /proc/self/smaps. With an argument, it then prints its process id
 * and waits. */
#include <mpi.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

enum { PART = 1 << 20 };

static void show(const char *path) {
    FILE *file = fopen(path, "r");
    for (int letter; (letter = getc(file)) != EOF;)
        putchar(letter);
    fclose(file);
}

static void show_link(const char *path) {
    char target[256];
    ssize_t len = readlink(path, target, sizeof target);
    printf("%.*s\n", len < 0 ? 0 : (int)len, target);
}

int main(int argc, char **argv) {
    int rank, ranks;
    close(0);
    close(2);
    MPI_Init(&argc, &argv);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    MPI_Comm_size(MPI_COMM_WORLD, &ranks);
    char *out = calloc((size_t)ranks, PART), *in = calloc((size_t)ranks, PART);
    for (int round = 0; round < 3; round++)
        MPI_Alltoall(out, PART, MPI_BYTE, in, PART, MPI_BYTE, MPI_COMM_WORLD);
    if (rank == 0) {
        show_link("/proc/self/fd/0");
        show_link("/proc/self/fd/2");
        show("/proc/self/status");
        show("/proc/self/smaps");
        if (argc > 1) {
            printf("waiting %d.\n", (int)getpid());
            fflush(stdout);
            pause();
        }
    }
    return MPI_Finalize();
}
