/* Preload into an MPI program to count its collectives, and to delay its reductions.
 * It sits under PETSc and mpi4py alike, through MPI's profiling interface. See probe.py. */
#include <mpi.h>

long probe_collectives;
double probe_delay; /* seconds */

static double ready; /* when the last non-blocking reduction may complete */
static MPI_Request pending = MPI_REQUEST_NULL;

static void wait_until(double time) {
    while (PMPI_Wtime() < time) {}
}

/* A call on a communicator of one rank sends nothing. */
static int counted(MPI_Comm c) {
    int size;
    PMPI_Comm_size(c, &size);
    probe_collectives += size > 1;
    return size > 1;
}

#define COLLECTIVE(name, delay, parameters, arguments) \
    int MPI_##name parameters { \
        const int error = PMPI_##name arguments; \
        if (counted(c)) wait_until(PMPI_Wtime() + delay); \
        return error; \
    }

#define BUFFERS const void *s, void *r
#define BLOCKS const void *s, int n, MPI_Datatype t, void *r, int m, MPI_Datatype u
#define RAGGED const void *s, int n, MPI_Datatype t, void *r, const int *m, const int *at, MPI_Datatype u
#define OPERATION MPI_Datatype t, MPI_Op op

COLLECTIVE(Allreduce, probe_delay, (BUFFERS, int n, OPERATION, MPI_Comm c), (s, r, n, t, op, c))
COLLECTIVE(Reduce, probe_delay, (BUFFERS, int n, OPERATION, int root, MPI_Comm c), (s, r, n, t, op, root, c))
COLLECTIVE(Reduce_scatter, probe_delay, (BUFFERS, const int *n, OPERATION, MPI_Comm c), (s, r, n, t, op, c))
COLLECTIVE(Reduce_scatter_block, probe_delay, (BUFFERS, int n, OPERATION, MPI_Comm c), (s, r, n, t, op, c))
COLLECTIVE(Scan, probe_delay, (BUFFERS, int n, OPERATION, MPI_Comm c), (s, r, n, t, op, c))
COLLECTIVE(Barrier, 0, (MPI_Comm c), (c))
COLLECTIVE(Bcast, 0, (void *b, int n, MPI_Datatype t, int root, MPI_Comm c), (b, n, t, root, c))
COLLECTIVE(Allgather, 0, (BLOCKS, MPI_Comm c), (s, n, t, r, m, u, c))
COLLECTIVE(Alltoall, 0, (BLOCKS, MPI_Comm c), (s, n, t, r, m, u, c))
COLLECTIVE(Gather, 0, (BLOCKS, int root, MPI_Comm c), (s, n, t, r, m, u, root, c))
COLLECTIVE(Scatter, 0, (BLOCKS, int root, MPI_Comm c), (s, n, t, r, m, u, root, c))
COLLECTIVE(Allgatherv, 0, (RAGGED, MPI_Comm c), (s, n, t, r, m, at, u, c))
COLLECTIVE(Gatherv, 0, (RAGGED, int root, MPI_Comm c), (s, n, t, r, m, at, u, root, c))
COLLECTIVE(Ibarrier, 0, (MPI_Comm c, MPI_Request *q), (c, q))

/* A pipelined solver may hide this delay behind its own work, as it would a network's. */
int MPI_Iallreduce(BUFFERS, int n, OPERATION, MPI_Comm c, MPI_Request *q) {
    const int error = PMPI_Iallreduce(s, r, n, t, op, c, q);
    ready = PMPI_Wtime() + (counted(c) ? probe_delay : 0);
    pending = *q;
    return error;
}

int MPI_Wait(MPI_Request *q, MPI_Status *status) {
    if (*q == pending && pending != MPI_REQUEST_NULL) {
        wait_until(ready);
        pending = MPI_REQUEST_NULL;
    }
    return PMPI_Wait(q, status);
}
