/* Counts a rank's MPI traffic through the standard's profiling interface (PMPI), whichever library causes it.
 * counter.py compiles and loads this. Calls within a communicator of one rank are not counted. */

#include <mpi.h>
#include <search.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

enum { REDUCTIONS, EXCHANGES, MESSAGES, BYTES };
int64_t hpcsim_counts[4];

/* The messages that are sent between two waits travel together, and so make one exchange. */
static int has_waited = 1;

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

static int64_t bytes_of(int64_t count, MPI_Datatype type) {
    int size = 0;
    if (count > 0 && type != MPI_DATATYPE_NULL) PMPI_Type_size(type, &size);
    return count * size;
}

static void count_messages(int messages, int64_t bytes) {
    hpcsim_counts[EXCHANGES] += has_waited;
    hpcsim_counts[MESSAGES] += messages;
    hpcsim_counts[BYTES] += bytes;
    has_waited = 0;
}

static int leaves_this_rank(int to, MPI_Comm comm) { return to != MPI_PROC_NULL && to != rank_in(comm); }

/* A collective call among only some ranks counts as an exchange with each of the others. */
static void count_collective(int64_t bytes, MPI_Comm comm) {
    int size = size_of(comm);
    if (size == 1) return;
    has_waited = 1;
    if (size < size_of(MPI_COMM_WORLD)) {
        count_messages(size - 1, bytes);
    } else {
        hpcsim_counts[REDUCTIONS] += 1;
        hpcsim_counts[BYTES] += bytes;
    }
    has_waited = 1;
}

/* Persistent sends, by request, from when they are made until they are freed. */
typedef struct {
    MPI_Request request;
    int64_t bytes;
} Persistent;
static void *persistent;

static int by_request(const void *a, const void *b) { return memcmp(a, b, sizeof(MPI_Request)); }

static void remember(MPI_Request request, int64_t bytes) {
    Persistent *entry = malloc(sizeof *entry);
    if (!entry) return;
    *entry = (Persistent){request, bytes};
    tsearch(entry, &persistent, by_request);
}

static void count_start(MPI_Request *request) {
    Persistent **found = tfind(request, &persistent, by_request);
    if (found) count_messages(1, (*found)->bytes);
}

static void forget(MPI_Request *request) {
    Persistent **found = tfind(request, &persistent, by_request);
    if (!found) return;
    Persistent *entry = *found;
    tdelete(request, &persistent, by_request);
    free(entry);
}

/* Defines MPI_NAME, which runs a statement and then calls the library's own function. */
#define WRAP(NAME, PARAMETERS, ARGUMENTS, STATEMENT) \
    int MPI_##NAME PARAMETERS {                      \
        STATEMENT;                                   \
        return PMPI_##NAME ARGUMENTS;                \
    }

#define SENT if (leaves_this_rank(to, c)) count_messages(1, bytes_of(n, t))
#define SEND(NAME, N) \
    WRAP(NAME, (const void *x, N n, MPI_Datatype t, int to, int tag, MPI_Comm c), (x, n, t, to, tag, c), SENT)
#define ISEND(NAME, N)                                                                          \
    WRAP(NAME, (const void *x, N n, MPI_Datatype t, int to, int tag, MPI_Comm c, MPI_Request *r), \
         (x, n, t, to, tag, c, r), SENT)
#define REDUCE(NAME, N)                                                            \
    WRAP(NAME, (const void *x, void *y, N n, MPI_Datatype t, MPI_Op op, MPI_Comm c), \
         (x, y, n, t, op, c), count_collective(bytes_of(n, t), c))
/* What every rank receives, some rank has to send, so a gathering call counts its whole result. */
#define TO_ALL(NAME, N)                                                                        \
    WRAP(NAME, (const void *x, N n, MPI_Datatype t, void *y, N m, MPI_Datatype u, MPI_Comm c), \
         (x, n, t, y, m, u, c), count_collective(size_of(c) * bytes_of(m, u), c))
#define ROOTED(NAME, N, AMOUNT)                                                                          \
    WRAP(NAME, (const void *x, N n, MPI_Datatype t, void *y, N m, MPI_Datatype u, int root, MPI_Comm c), \
         (x, n, t, y, m, u, root, c), count_collective(AMOUNT, c))

/* The calls that MPI 4 repeats with large counts. N is the type of a count, and D that of a displacement. */
#define WITH_COUNTS(SUFFIX, N, D)                                                                               \
    static int64_t sum_of##SUFFIX(const N *counts, MPI_Comm c) {                                                \
        int64_t sum = 0;                                                                                        \
        for (int rank = size_of(c); rank--;) sum += counts[rank];                                               \
        return sum;                                                                                             \
    }                                                                                                           \
    SEND(Send##SUFFIX, N) SEND(Ssend##SUFFIX, N) SEND(Rsend##SUFFIX, N)                                         \
    ISEND(Isend##SUFFIX, N) ISEND(Issend##SUFFIX, N) ISEND(Irsend##SUFFIX, N)                                   \
    int MPI_Send_init##SUFFIX(const void *x, N n, MPI_Datatype t, int to, int tag, MPI_Comm c, MPI_Request *r) { \
        int code = PMPI_Send_init##SUFFIX(x, n, t, to, tag, c, r);                                              \
        if (code == MPI_SUCCESS && leaves_this_rank(to, c)) remember(*r, bytes_of(n, t));                       \
        return code;                                                                                            \
    }                                                                                                           \
    WRAP(Sendrecv##SUFFIX,                                                                                      \
         (const void *x, N n, MPI_Datatype t, int to, int tag, void *y, N m, MPI_Datatype u, int from,          \
          int other_tag, MPI_Comm c, MPI_Status *s),                                                            \
         (x, n, t, to, tag, y, m, u, from, other_tag, c, s), SENT; has_waited = 1)                              \
    WRAP(Recv##SUFFIX, (void *y, N m, MPI_Datatype u, int from, int tag, MPI_Comm c, MPI_Status *s),            \
         (y, m, u, from, tag, c, s), has_waited = 1)                                                            \
    REDUCE(Allreduce##SUFFIX, N) REDUCE(Scan##SUFFIX, N) REDUCE(Exscan##SUFFIX, N)                              \
    WRAP(Iallreduce##SUFFIX, (const void *x, void *y, N n, MPI_Datatype t, MPI_Op op, MPI_Comm c, MPI_Request *r), \
         (x, y, n, t, op, c, r), count_collective(bytes_of(n, t), c))                                           \
    WRAP(Reduce##SUFFIX, (const void *x, void *y, N n, MPI_Datatype t, MPI_Op op, int root, MPI_Comm c),        \
         (x, y, n, t, op, root, c), count_collective(bytes_of(n, t), c))                                        \
    WRAP(Reduce_scatter_block##SUFFIX, (const void *x, void *y, N n, MPI_Datatype t, MPI_Op op, MPI_Comm c),    \
         (x, y, n, t, op, c), count_collective(size_of(c) * bytes_of(n, t), c))                                 \
    WRAP(Reduce_scatter##SUFFIX, (const void *x, void *y, const N *ns, MPI_Datatype t, MPI_Op op, MPI_Comm c),  \
         (x, y, ns, t, op, c), count_collective(bytes_of(sum_of##SUFFIX(ns, c), t), c))                         \
    WRAP(Bcast##SUFFIX, (void *x, N n, MPI_Datatype t, int root, MPI_Comm c), (x, n, t, root, c),               \
         count_collective(bytes_of(n, t), c))                                                                   \
    TO_ALL(Allgather##SUFFIX, N) TO_ALL(Alltoall##SUFFIX, N)                                                    \
    ROOTED(Gather##SUFFIX, N, rank_in(c) == root ? 0 : bytes_of(n, t))                                          \
    ROOTED(Scatter##SUFFIX, N, rank_in(c) == root ? size_of(c) * bytes_of(n, t) : 0)                            \
    WRAP(Allgatherv##SUFFIX,                                                                                    \
         (const void *x, N n, MPI_Datatype t, void *y, const N *ms, const D *at, MPI_Datatype u, MPI_Comm c),   \
         (x, n, t, y, ms, at, u, c), count_collective(bytes_of(sum_of##SUFFIX(ms, c), u), c))                   \
    WRAP(Gatherv##SUFFIX,                                                                                       \
         (const void *x, N n, MPI_Datatype t, void *y, const N *ms, const D *at, MPI_Datatype u, int root,      \
          MPI_Comm c),                                                                                          \
         (x, n, t, y, ms, at, u, root, c), count_collective(rank_in(c) == root ? 0 : bytes_of(n, t), c))        \
    WRAP(Scatterv##SUFFIX,                                                                                      \
         (const void *x, const N *ns, const D *at, MPI_Datatype t, void *y, N m, MPI_Datatype u, int root,      \
          MPI_Comm c),                                                                                          \
         (x, ns, at, t, y, m, u, root, c),                                                                      \
         count_collective(rank_in(c) == root ? bytes_of(sum_of##SUFFIX(ns, c), t) : 0, c))                      \
    WRAP(Alltoallv##SUFFIX,                                                                                     \
         (const void *x, const N *ns, const D *from, MPI_Datatype t, void *y, const N *ms, const D *at,         \
          MPI_Datatype u, MPI_Comm c),                                                                          \
         (x, ns, from, t, y, ms, at, u, c), count_collective(bytes_of(sum_of##SUFFIX(ms, c), u), c))

WITH_COUNTS(, int, int)
#if MPI_VERSION >= 4
WITH_COUNTS(_c, MPI_Count, MPI_Aint)
#endif

WRAP(Barrier, (MPI_Comm c), (c), count_collective(0, c))
WRAP(Ibarrier, (MPI_Comm c, MPI_Request *r), (c, r), count_collective(0, c))
WRAP(Start, (MPI_Request *r), (r), count_start(r))
WRAP(Startall, (int n, MPI_Request *r), (n, r), for (int k = 0; k < n; k++) count_start(r + k))
WRAP(Request_free, (MPI_Request *r), (r), forget(r))
WRAP(Wait, (MPI_Request *r, MPI_Status *s), (r, s), has_waited = 1)
WRAP(Waitall, (int n, MPI_Request *r, MPI_Status *s), (n, r, s), has_waited |= n > 0)
WRAP(Waitany, (int n, MPI_Request *r, int *k, MPI_Status *s), (n, r, k, s), has_waited = 1)
WRAP(Waitsome, (int n, MPI_Request *r, int *m, int *ks, MPI_Status *s), (n, r, m, ks, s), has_waited = 1)
