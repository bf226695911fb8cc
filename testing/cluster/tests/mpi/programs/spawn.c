/* Spawns two copies of itself on a host, and sums over all. Rank 0 prints how many ranks there were. */
#include <mpi.h>
#include <stdio.h>

int main(int argc, char **argv) {
    MPI_Comm others, all;
    int rank, one = 1, sum;
    MPI_Init(&argc, &argv);
    MPI_Comm_get_parent(&others);
    int is_child = others != MPI_COMM_NULL;
    if (!is_child) {
        MPI_Info where;
        MPI_Info_create(&where);
        MPI_Info_set(where, "host", argv[1]);
        MPI_Comm_spawn(argv[0], MPI_ARGV_NULL, 2, where, 0, MPI_COMM_WORLD, &others, MPI_ERRCODES_IGNORE);
        MPI_Info_free(&where);
    }
    MPI_Intercomm_merge(others, is_child, &all);
    MPI_Comm_rank(all, &rank);
    MPI_Allreduce(&one, &sum, 1, MPI_INT, MPI_SUM, all);
    if (rank == 0)
        printf("%d ranks\n", sum);
    MPI_Comm_free(&all);
    MPI_Comm_disconnect(&others);
    return MPI_Finalize();
}
