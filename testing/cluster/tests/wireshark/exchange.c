/* Two ranks: a short message, a long one, and a reduction. */
#include <mpi.h>
#include <string.h>

int main(int argc, char **argv)
{
    static char text[] = "a short message", block[20 * 1024];
    int rank, sum;

    MPI_Init(&argc, &argv);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    if (rank == 0) {
        memset(block, 'Z', sizeof block);
        MPI_Send(text, sizeof text, MPI_CHAR, 1, 1, MPI_COMM_WORLD);
        MPI_Send(block, sizeof block, MPI_CHAR, 1, 2, MPI_COMM_WORLD);
    } else {
        MPI_Recv(text, sizeof text, MPI_CHAR, 0, 1, MPI_COMM_WORLD, MPI_STATUS_IGNORE);
        MPI_Recv(block, sizeof block, MPI_CHAR, 0, 2, MPI_COMM_WORLD, MPI_STATUS_IGNORE);
    }
    MPI_Allreduce(&rank, &sum, 1, MPI_INT, MPI_SUM, MPI_COMM_WORLD);
    MPI_Finalize();
    return sum == 1 && block[sizeof block - 1] == 'Z' ? 0 : 1;
}
