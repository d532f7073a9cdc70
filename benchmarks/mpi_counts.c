/* Counts one rank's communication through MPI's profiling interface. weak_scaling.py preloads it, so it sees the calls
 * of dcp, DOLFINx, PETSc, MUMPS and the partitioner alike. docs/scaling.md says what the counts include. */

#include <mpi.h>
#include <stdlib.h>

long long counted_collectives, counted_messages, counted_bytes;

static int size_of(MPI_Comm comm) {
    int size;
    PMPI_Comm_size(comm, &size);
    return size;
}

static int rank_in(MPI_Comm comm) {
    int rank;
    PMPI_Comm_rank(comm, &rank);
    return rank;
}

static long long bytes_of(long long count, MPI_Datatype type) {
    int size = 0;
    if (count > 0) PMPI_Type_size(type, &size);
    return count * size;
}

static int neighbours_in(MPI_Comm comm) {
    int sources, destinations, weighted;
    PMPI_Dist_graph_neighbors_count(comm, &sources, &destinations, &weighted);
    return destinations;
}

static void collective(MPI_Comm comm, long long bytes) {
    if (size_of(comm) == 1) return;
    counted_collectives += 1;
    counted_bytes += bytes;
}

static void message(long long bytes) {
    counted_messages += 1;
    counted_bytes += bytes;
}

static int is_other(MPI_Comm comm, int rank) { return rank != MPI_PROC_NULL && rank != rank_in(comm); }

/* Each macro below defines one shape of call. COUNT and PLACE are the types of counts and displacements. MORE and PASS
 * add the request of a call that does not block. */

#define NOTHING()
#define REQUEST() , MPI_Request *request
#define PASS_REQUEST() , request

#if MPI_VERSION >= 4
#define BOTH_WIDTHS(SHAPE, name, MORE, PASS) \
    SHAPE(name, int, int, MORE, PASS) SHAPE(name##_c, MPI_Count, MPI_Aint, MORE, PASS)
#else
#define BOTH_WIDTHS(SHAPE, name, MORE, PASS) SHAPE(name, int, int, MORE, PASS)
#endif
#define ALL_FORMS(SHAPE, blocking, immediate) \
    BOTH_WIDTHS(SHAPE, blocking, NOTHING, NOTHING) BOTH_WIDTHS(SHAPE, immediate, REQUEST, PASS_REQUEST)

#define SEND(name, COUNT, PLACE, MORE, PASS)                                                        \
    int MPI_##name(const void *out, COUNT n, MPI_Datatype type, int to, int tag, MPI_Comm comm MORE()) { \
        if (is_other(comm, to)) message(bytes_of(n, type));                                         \
        return PMPI_##name(out, n, type, to, tag, comm PASS());                                     \
    }
ALL_FORMS(SEND, Send, Isend)
ALL_FORMS(SEND, Ssend, Issend)

#define SENDRECV(name, COUNT, PLACE, MORE, PASS)                                                         \
    int MPI_##name(const void *out, COUNT n, MPI_Datatype type, int to, int tag, void *in, COUNT m,      \
                   MPI_Datatype in_type, int from, int in_tag, MPI_Comm comm, MPI_Status *status) {      \
        if (is_other(comm, to)) message(bytes_of(n, type));                                              \
        return PMPI_##name(out, n, type, to, tag, in, m, in_type, from, in_tag, comm, status);           \
    }
BOTH_WIDTHS(SENDRECV, Sendrecv, NOTHING, NOTHING)

#define ALLREDUCE(name, COUNT, PLACE, MORE, PASS)                                                        \
    int MPI_##name(const void *out, void *in, COUNT n, MPI_Datatype type, MPI_Op op, MPI_Comm comm MORE()) { \
        collective(comm, bytes_of(n, type));                                                             \
        return PMPI_##name(out, in, n, type, op, comm PASS());                                           \
    }
ALL_FORMS(ALLREDUCE, Allreduce, Iallreduce)
ALL_FORMS(ALLREDUCE, Scan, Iscan)
ALL_FORMS(ALLREDUCE, Exscan, Iexscan)

#define REDUCE(name, COUNT, PLACE, MORE, PASS)                                                           \
    int MPI_##name(const void *out, void *in, COUNT n, MPI_Datatype type, MPI_Op op, int root,           \
                   MPI_Comm comm MORE()) {                                                               \
        collective(comm, bytes_of(n, type));                                                             \
        return PMPI_##name(out, in, n, type, op, root, comm PASS());                                     \
    }
ALL_FORMS(REDUCE, Reduce, Ireduce)

/* Sets `bytes` to the size of the parts that are for the other ranks, or from them. */
#define SUM_OF_OTHERS(counts, type)                          \
    long long bytes = 0;                                     \
    for (int rank = 0; rank < size_of(comm); rank++)         \
        if (is_other(comm, rank)) bytes += bytes_of(counts, type);

#define REDUCE_SCATTER(name, COUNT, PLACE, MORE, PASS)                                                   \
    int MPI_##name(const void *out, void *in, const COUNT n[], MPI_Datatype type, MPI_Op op,             \
                   MPI_Comm comm MORE()) {                                                               \
        SUM_OF_OTHERS(n[rank], type)                                                                     \
        collective(comm, bytes);                                                                         \
        return PMPI_##name(out, in, n, type, op, comm PASS());                                           \
    }
ALL_FORMS(REDUCE_SCATTER, Reduce_scatter, Ireduce_scatter)

#define REDUCE_SCATTER_BLOCK(name, COUNT, PLACE, MORE, PASS)                                             \
    int MPI_##name(const void *out, void *in, COUNT n, MPI_Datatype type, MPI_Op op, MPI_Comm comm MORE()) { \
        collective(comm, (size_of(comm) - 1) * bytes_of(n, type));                                       \
        return PMPI_##name(out, in, n, type, op, comm PASS());                                           \
    }
ALL_FORMS(REDUCE_SCATTER_BLOCK, Reduce_scatter_block, Ireduce_scatter_block)

#define BCAST(name, COUNT, PLACE, MORE, PASS)                                                            \
    int MPI_##name(void *data, COUNT n, MPI_Datatype type, int root, MPI_Comm comm MORE()) {             \
        collective(comm, bytes_of(n, type));                                                             \
        return PMPI_##name(data, n, type, root, comm PASS());                                            \
    }
ALL_FORMS(BCAST, Bcast, Ibcast)

#define ALLGATHER(name, COUNT, PLACE, MORE, PASS)                                                        \
    int MPI_##name(const void *out, COUNT n, MPI_Datatype type, void *in, COUNT m, MPI_Datatype in_type, \
                   MPI_Comm comm MORE()) {                                                               \
        collective(comm, (size_of(comm) - 1) * bytes_of(m, in_type));                                    \
        return PMPI_##name(out, n, type, in, m, in_type, comm PASS());                                   \
    }
ALL_FORMS(ALLGATHER, Allgather, Iallgather)
ALL_FORMS(ALLGATHER, Alltoall, Ialltoall)

#define ALLGATHERV(name, COUNT, PLACE, MORE, PASS)                                                       \
    int MPI_##name(const void *out, COUNT n, MPI_Datatype type, void *in, const COUNT m[],               \
                   const PLACE at[], MPI_Datatype in_type, MPI_Comm comm MORE()) {                       \
        SUM_OF_OTHERS(m[rank], in_type)                                                                  \
        collective(comm, bytes);                                                                         \
        return PMPI_##name(out, n, type, in, m, at, in_type, comm PASS());                               \
    }
ALL_FORMS(ALLGATHERV, Allgatherv, Iallgatherv)

#define GATHER(name, COUNT, PLACE, MORE, PASS)                                                           \
    int MPI_##name(const void *out, COUNT n, MPI_Datatype type, void *in, COUNT m, MPI_Datatype in_type, \
                   int root, MPI_Comm comm MORE()) {                                                     \
        collective(comm, is_other(comm, root) ? bytes_of(n, type) : 0);                                  \
        return PMPI_##name(out, n, type, in, m, in_type, root, comm PASS());                             \
    }
ALL_FORMS(GATHER, Gather, Igather)

#define GATHERV(name, COUNT, PLACE, MORE, PASS)                                                          \
    int MPI_##name(const void *out, COUNT n, MPI_Datatype type, void *in, const COUNT m[],               \
                   const PLACE at[], MPI_Datatype in_type, int root, MPI_Comm comm MORE()) {             \
        collective(comm, is_other(comm, root) ? bytes_of(n, type) : 0);                                  \
        return PMPI_##name(out, n, type, in, m, at, in_type, root, comm PASS());                         \
    }
ALL_FORMS(GATHERV, Gatherv, Igatherv)

#define SCATTER(name, COUNT, PLACE, MORE, PASS)                                                          \
    int MPI_##name(const void *out, COUNT n, MPI_Datatype type, void *in, COUNT m, MPI_Datatype in_type, \
                   int root, MPI_Comm comm MORE()) {                                                     \
        collective(comm, is_other(comm, root) ? 0 : (size_of(comm) - 1) * bytes_of(n, type));            \
        return PMPI_##name(out, n, type, in, m, in_type, root, comm PASS());                             \
    }
ALL_FORMS(SCATTER, Scatter, Iscatter)

#define SCATTERV(name, COUNT, PLACE, MORE, PASS)                                                         \
    int MPI_##name(const void *out, const COUNT n[], const PLACE at[], MPI_Datatype type, void *in,      \
                   COUNT m, MPI_Datatype in_type, int root, MPI_Comm comm MORE()) {                      \
        SUM_OF_OTHERS(is_other(comm, root) ? 0 : n[rank], type)                                          \
        collective(comm, bytes);                                                                         \
        return PMPI_##name(out, n, at, type, in, m, in_type, root, comm PASS());                         \
    }
ALL_FORMS(SCATTERV, Scatterv, Iscatterv)

#define ALLTOALLV(name, COUNT, PLACE, MORE, PASS)                                                        \
    int MPI_##name(const void *out, const COUNT n[], const PLACE from[], MPI_Datatype type, void *in,    \
                   const COUNT m[], const PLACE at[], MPI_Datatype in_type, MPI_Comm comm MORE()) {      \
        collective(comm, 0);                                                                             \
        for (int rank = 0; rank < size_of(comm); rank++)                                                 \
            if (is_other(comm, rank) && n[rank] > 0) message(bytes_of(n[rank], type));                   \
        return PMPI_##name(out, n, from, type, in, m, at, in_type, comm PASS());                         \
    }
ALL_FORMS(ALLTOALLV, Alltoallv, Ialltoallv)

/* Exchanges among neighbours involve no other rank, so they count as messages. */

#define NEIGHBOURS(name, COUNT, PLACE, MORE, PASS)                                                       \
    int MPI_##name(const void *out, COUNT n, MPI_Datatype type, void *in, COUNT m, MPI_Datatype in_type, \
                   MPI_Comm comm MORE()) {                                                               \
        if (size_of(comm) > 1)                                                                           \
            for (int i = 0; i < neighbours_in(comm); i++) message(bytes_of(n, type));                    \
        return PMPI_##name(out, n, type, in, m, in_type, comm PASS());                                   \
    }
ALL_FORMS(NEIGHBOURS, Neighbor_alltoall, Ineighbor_alltoall)
ALL_FORMS(NEIGHBOURS, Neighbor_allgather, Ineighbor_allgather)

#define NEIGHBOURS_GATHERV(name, COUNT, PLACE, MORE, PASS)                                               \
    int MPI_##name(const void *out, COUNT n, MPI_Datatype type, void *in, const COUNT m[],               \
                   const PLACE at[], MPI_Datatype in_type, MPI_Comm comm MORE()) {                       \
        if (size_of(comm) > 1)                                                                           \
            for (int i = 0; i < neighbours_in(comm); i++) message(bytes_of(n, type));                    \
        return PMPI_##name(out, n, type, in, m, at, in_type, comm PASS());                               \
    }
ALL_FORMS(NEIGHBOURS_GATHERV, Neighbor_allgatherv, Ineighbor_allgatherv)

#define NEIGHBOURS_ALLTOALLV(name, COUNT, PLACE, MORE, PASS)                                             \
    int MPI_##name(const void *out, const COUNT n[], const PLACE from[], MPI_Datatype type, void *in,    \
                   const COUNT m[], const PLACE at[], MPI_Datatype in_type, MPI_Comm comm MORE()) {      \
        if (size_of(comm) > 1)                                                                           \
            for (int i = 0; i < neighbours_in(comm); i++) message(bytes_of(n[i], type));                 \
        return PMPI_##name(out, n, from, type, in, m, at, in_type, comm PASS());                         \
    }
ALL_FORMS(NEIGHBOURS_ALLTOALLV, Neighbor_alltoallv, Ineighbor_alltoallv)

int MPI_Barrier(MPI_Comm comm) {
    collective(comm, 0);
    return PMPI_Barrier(comm);
}

int MPI_Ibarrier(MPI_Comm comm, MPI_Request *request) {
    collective(comm, 0);
    return PMPI_Ibarrier(comm, request);
}

/* Making a communicator is a collective too. What MPI sends for it is not seen. */

int MPI_Comm_dup(MPI_Comm comm, MPI_Comm *made) {
    collective(comm, 0);
    return PMPI_Comm_dup(comm, made);
}

int MPI_Comm_split(MPI_Comm comm, int colour, int key, MPI_Comm *made) {
    collective(comm, 0);
    return PMPI_Comm_split(comm, colour, key, made);
}

int MPI_Comm_split_type(MPI_Comm comm, int kind, int key, MPI_Info info, MPI_Comm *made) {
    collective(comm, 0);
    return PMPI_Comm_split_type(comm, kind, key, info, made);
}

int MPI_Dist_graph_create_adjacent(MPI_Comm comm, int in, const int sources[], const int in_weights[], int out,
                                   const int destinations[], const int out_weights[], MPI_Info info, int reorder,
                                   MPI_Comm *made) {
    collective(comm, 0);
    return PMPI_Dist_graph_create_adjacent(comm, in, sources, in_weights, out, destinations, out_weights, info,
                                           reorder, made);
}

/* PETSc prepares the sends of a matrix's products once, and starts them for each product. */

static struct Prepared {
    MPI_Request request;
    long long bytes;
} *prepared;
static int prepared_count;

static void prepare(MPI_Request request, long long bytes) {
    prepared = realloc(prepared, (prepared_count + 1) * sizeof *prepared);
    if (!prepared) abort();
    prepared[prepared_count++] = (struct Prepared){request, bytes};
}

static struct Prepared *find_prepared(MPI_Request request) {
    for (int i = 0; i < prepared_count; i++)
        if (prepared[i].request == request) return &prepared[i];
    return NULL;
}

#define SEND_INIT(name, COUNT, PLACE, MORE, PASS)                                                        \
    int MPI_##name(const void *out, COUNT n, MPI_Datatype type, int to, int tag, MPI_Comm comm MORE()) { \
        int status = PMPI_##name(out, n, type, to, tag, comm PASS());                                    \
        if (is_other(comm, to)) prepare(*request, bytes_of(n, type));                                    \
        return status;                                                                                   \
    }
BOTH_WIDTHS(SEND_INIT, Send_init, REQUEST, PASS_REQUEST)

int MPI_Startall(int count, MPI_Request requests[]) {
    for (int i = 0; i < count; i++) {
        struct Prepared *send = find_prepared(requests[i]);
        if (send) message(send->bytes);
    }
    return PMPI_Startall(count, requests);
}

int MPI_Start(MPI_Request *request) { return MPI_Startall(1, request); }

int MPI_Request_free(MPI_Request *request) {
    struct Prepared *send = find_prepared(*request);
    if (send) *send = prepared[--prepared_count];
    return PMPI_Request_free(request);
}
