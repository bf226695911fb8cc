/* What programs that grew up on TCP rely on: buffering, and messages that move while ranks compute.
 * Two ranks. They signal through files, so that waiting for the other makes no MPI call. */

#define _GNU_SOURCE
#include <assert.h>
#include <dlfcn.h>
#include <mpi.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

#define EAGER 65536
#define LONG (3 << 20)
#define WORLD MPI_COMM_WORLD

static int rank;
static char out[LONG], in[LONG];

static _Thread_local int yields;

/* It takes the place of the C library's, and counts the provider's calls. */
int sched_yield(void)
{
    Dl_info caller;
    yields += dladdr(__builtin_return_address(0), &caller) && strstr(caller.dli_fname, "libmbcf_fi");
    return (int)syscall(SYS_sched_yield);
}

static void announce(const char *event)
{
    assert(!fclose(fopen(event, "w")));
}

static void compute_until(const char *event)
{
    while (unlink(event))
        usleep(200);
}

static void receive(int len, int tag)
{
    memset(in, 0, len);
    MPI_Recv(in, len, MPI_BYTE, !rank, tag, WORLD, MPI_STATUS_IGNORE);
    assert(!memcmp(in, out, len));
}

static void both_send_before_they_receive(void)
{
    for (int count = 0; count < 32; count++)
        MPI_Send(out, EAGER, MPI_BYTE, !rank, 0, WORLD);
    MPI_Send(out, 8, MPI_BYTE, !rank, 1, WORLD);
    receive(8, 1);
    for (int count = 0; count < 32; count++)
        receive(EAGER, 0);
}

static void sends_complete_while_the_receiver_computes(void)
{
    if (!rank)
        compute_until("sent");
    for (int count = 0; count < 500; count++)
        if (rank)
            MPI_Send(out, 4000, MPI_BYTE, 0, 0, WORLD);
        else
            receive(4000, 0);
    if (rank)
        announce("sent");
}

/* On a busy core, each yield would cost a time slice. */
static void receives_of_waiting_messages_keep_the_core(void)
{
    for (int count = 0; rank && count < 1000; count++)
        MPI_Send(out, 8, MPI_BYTE, 0, 6, WORLD);
    MPI_Barrier(WORLD);
    yields = 0;
    for (int count = 0; !rank && count < 1000; count++)
        receive(8, 6);
    assert(!yields);
}

static void a_long_message_moves_while_both_compute(int source)
{
    MPI_Request request;
    memset(in, 0, LONG);
    if (!rank)
        MPI_Irecv(in, LONG, MPI_BYTE, source, 2, WORLD, &request);
    MPI_Barrier(WORLD);
    if (rank) {
        MPI_Isend(out, LONG, MPI_BYTE, 0, 2, WORLD, &request);
        compute_until("landed");
    } else {
        while (((volatile char *)in)[LONG - 1] != out[LONG - 1])
            usleep(200);
        announce("landed");
    }
    MPI_Wait(&request, MPI_STATUS_IGNORE);
    assert(rank || !memcmp(in, out, LONG));
}

/* Only an MPI whose MPI_Finalize has no barrier can run this. */
static void a_rank_finalizes_first(void)
{
    MPI_Request request;
    MPI_Status status;
    int flag;
    if (rank) {
        MPI_Isend(out, LONG, MPI_BYTE, 0, 3, WORLD, &request);
        MPI_Request_free(&request);
        return;
    }
    MPI_Irecv(in, LONG, MPI_BYTE, 1, 4, WORLD, &request);
    compute_until("finalized");
    /* Long enough for the peer to be probed and found gone. */
    for (double end = MPI_Wtime() + 1.1; MPI_Wtime() < end; usleep(1000)) {
        MPI_Iprobe(1, 5, WORLD, &flag, MPI_STATUS_IGNORE);
        assert(!flag);
    }
    MPI_Cancel(&request);
    MPI_Wait(&request, &status);
    MPI_Test_cancelled(&status, &flag);
    assert(flag);
    receive(LONG, 3);
}

int main(int argc, char **argv)
{
    MPI_Init(&argc, &argv);
    MPI_Comm_rank(WORLD, &rank);
    for (int at = 0; at < LONG; at++)
        out[at] = 1 + at % 101;
    both_send_before_they_receive();
    sends_complete_while_the_receiver_computes();
    receives_of_waiting_messages_keep_the_core();
    a_long_message_moves_while_both_compute(1);
    if (argc > 1)
        a_rank_finalizes_first();
    else
        a_long_message_moves_while_both_compute(MPI_ANY_SOURCE);
    MPI_Finalize();
    if (argc > 1 && rank)
        announce("finalized");
    return 0;
}
