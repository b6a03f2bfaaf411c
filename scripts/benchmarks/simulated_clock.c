/* Estimates how long an MPI program would take with a core for each rank, from an oversubscribed run.
 *
 * Preloaded, it makes MPI_Wtime a simulated clock. A rank's clock advances by the processor time that it uses
 * outside MPI, and by a latency and a bandwidth for each message. A collective sets the clocks to their maximum.
 * Time a region with a barrier at each end. simulated.py runs it, and docs/scaling.md has its limits. */
#include <math.h>
#include <mpi.h>
#include <time.h>

#define LATENCY 2e-6     /* seconds for one hop */
#define POSTING 3e-7     /* seconds to post one message */
#define BANDWIDTH 1e9    /* bytes a second for each rank */
#define PERSISTENT 16384 /* slots in the table of persistent requests */

/* This rank's totals, for ctypes: collectives, waits for neighbours, messages posted, and bytes in or out. */
double cluster_counts[4];
enum { COLLECTIVES, WAITS, MESSAGES, BYTES };

static double simulated, left_at, reading_cost = -1;
static int depth;
static struct { MPI_Request request; double bytes; } persistent[PERSISTENT];

static double processor_time(void) {
  struct timespec t;
  clock_gettime(CLOCK_THREAD_CPUTIME_ID, &t);
  return t.tv_sec + 1e-9 * t.tv_nsec;
}

static void enter(void) {
  if (depth++) return;
  if (reading_cost < 0) {
    double first = processor_time();
    for (int i = 0; i < 1000; i++) left_at = processor_time();
    reading_cost = (left_at - first) / 1000;
  }
  simulated += fmax(0, processor_time() - left_at - reading_cost);
}

static int leave(int code) {
  if (!--depth) left_at = processor_time();
  return code;
}

static int ranks(MPI_Comm comm) { int n; PMPI_Comm_size(comm, &n); return n; }
static int is_root(MPI_Comm comm, int root) { int r; PMPI_Comm_rank(comm, &r); return r == root; }

static double bytes(double count, MPI_Datatype type) {
  int size = 0;
  if (count > 0 && type != MPI_DATATYPE_NULL) PMPI_Type_size(type, &size);
  return count * size;
}

static double all_bytes(const int *counts, MPI_Datatype type, MPI_Comm comm) {
  double total = 0;
  for (int i = ranks(comm); i--;) total += counts[i];
  return bytes(total, type);
}

static void move(double size) { cluster_counts[BYTES] += size; simulated += size / BANDWIDTH; }
static void wait_for_neighbours(void) { cluster_counts[WAITS]++; simulated += LATENCY; }

static void post(double size, int peer) {
  if (peer == MPI_PROC_NULL) return;
  cluster_counts[MESSAGES]++;
  simulated += POSTING;
  move(size);
}

static void collective(MPI_Comm comm, double size) {
  if (ranks(comm) == 1) return;
  cluster_counts[COLLECTIVES]++;
  PMPI_Allreduce(MPI_IN_PLACE, &simulated, 1, MPI_DOUBLE, MPI_MAX, comm);
  simulated += LATENCY * ceil(log2(ranks(comm)));
  move(size);
}

/* A non-blocking collective cannot align the clocks, since that could deadlock. */
static void started(MPI_Comm comm, double size) {
  if (ranks(comm) == 1) return;
  cluster_counts[COLLECTIVES]++;
  simulated += LATENCY * ceil(log2(ranks(comm)));
  move(size);
}

/* Each side gives one count for all neighbours, or one for each. */
static void post_to_neighbours(MPI_Comm comm, int sent, const int *each_sent, MPI_Datatype s, int got, const int *each_got, MPI_Datatype t) {
  int topology, in = 0, out = 0, is_weighted;
  PMPI_Topo_test(comm, &topology);
  if (topology == MPI_DIST_GRAPH) PMPI_Dist_graph_neighbors_count(comm, &in, &out, &is_weighted);
  if (topology == MPI_CART) PMPI_Cartdim_get(comm, &in), out = in *= 2;
  for (int i = 0; i < out; i++) post(bytes(each_sent ? each_sent[i] : sent, s), 0);
  for (int i = 0; i < in; i++) post(bytes(each_got ? each_got[i] : got, t), 0);
}

static double *size_of(MPI_Request request) {
  unsigned long slot = ((unsigned long)request >> 4) % PERSISTENT;
  for (int tries = 0; tries < 64 && persistent[slot].request && persistent[slot].request != request; tries++)
    slot = (slot + 1) % PERSISTENT;
  persistent[slot].request = request;
  return &persistent[slot].bytes;
}

double MPI_Wtime(void) { enter(); leave(0); return simulated; }

#define WRAP(name, parameters, arguments, cost) \
  int MPI_##name parameters { enter(); if (depth == 1) { cost; } return leave(PMPI_##name arguments); }
#define IN const void *a
#define OUT void *b
#define TYPE MPI_Datatype
#define COMM MPI_Comm c
#define COUNTS(n, d) const int n[], const int d[]

WRAP(Barrier, (COMM), (c), collective(c, 0))
WRAP(Bcast, (OUT, int n, TYPE t, int r, COMM), (b, n, t, r, c), collective(c, bytes(n, t)))
WRAP(Reduce, (IN, OUT, int n, TYPE t, MPI_Op o, int r, COMM), (a, b, n, t, o, r, c), collective(c, bytes(n, t)))
WRAP(Allreduce, (IN, OUT, int n, TYPE t, MPI_Op o, COMM), (a, b, n, t, o, c), collective(c, 2 * bytes(n, t)))
WRAP(Iallreduce, (IN, OUT, int n, TYPE t, MPI_Op o, COMM, MPI_Request *q), (a, b, n, t, o, c, q), started(c, 2 * bytes(n, t)))
WRAP(Ireduce, (IN, OUT, int n, TYPE t, MPI_Op o, int r, COMM, MPI_Request *q), (a, b, n, t, o, r, c, q), started(c, bytes(n, t)))
WRAP(Ibcast, (OUT, int n, TYPE t, int r, COMM, MPI_Request *q), (b, n, t, r, c, q), started(c, bytes(n, t)))
WRAP(Scan, (IN, OUT, int n, TYPE t, MPI_Op o, COMM), (a, b, n, t, o, c), collective(c, bytes(n, t)))
WRAP(Exscan, (IN, OUT, int n, TYPE t, MPI_Op o, COMM), (a, b, n, t, o, c), collective(c, bytes(n, t)))
WRAP(Allgather, (IN, int m, TYPE s, OUT, int n, TYPE t, COMM), (a, m, s, b, n, t, c), collective(c, ranks(c) * bytes(n, t)))
WRAP(Allgatherv, (IN, int m, TYPE s, OUT, COUNTS(n, d), TYPE t, COMM), (a, m, s, b, n, d, t, c), collective(c, all_bytes(n, t, c)))
WRAP(Alltoall, (IN, int m, TYPE s, OUT, int n, TYPE t, COMM), (a, m, s, b, n, t, c), collective(c, 2 * ranks(c) * bytes(n, t)))
WRAP(Alltoallv, (IN, COUNTS(m, e), TYPE s, OUT, COUNTS(n, d), TYPE t, COMM), (a, m, e, s, b, n, d, t, c), collective(c, 2 * all_bytes(n, t, c)))
WRAP(Gather, (IN, int m, TYPE s, OUT, int n, TYPE t, int r, COMM), (a, m, s, b, n, t, r, c), collective(c, is_root(c, r) ? ranks(c) * bytes(n, t) : bytes(m, s)))
WRAP(Gatherv, (IN, int m, TYPE s, OUT, COUNTS(n, d), TYPE t, int r, COMM), (a, m, s, b, n, d, t, r, c), collective(c, is_root(c, r) ? all_bytes(n, t, c) : bytes(m, s)))
WRAP(Scatter, (IN, int m, TYPE s, OUT, int n, TYPE t, int r, COMM), (a, m, s, b, n, t, r, c), collective(c, is_root(c, r) ? ranks(c) * bytes(m, s) : bytes(n, t)))
WRAP(Scatterv, (IN, COUNTS(m, e), TYPE s, OUT, int n, TYPE t, int r, COMM), (a, m, e, s, b, n, t, r, c), collective(c, is_root(c, r) ? all_bytes(m, s, c) : bytes(n, t)))
WRAP(Comm_dup, (COMM, MPI_Comm *d), (c, d), collective(c, 0))
WRAP(Comm_split, (COMM, int k, int o, MPI_Comm *d), (c, k, o, d), collective(c, 8 * ranks(c)))

WRAP(Neighbor_alltoall, (IN, int m, TYPE s, OUT, int n, TYPE t, COMM), (a, m, s, b, n, t, c),
     post_to_neighbours(c, m, 0, s, n, 0, t); wait_for_neighbours())
WRAP(Neighbor_alltoallv, (IN, COUNTS(m, e), TYPE s, OUT, COUNTS(n, d), TYPE t, COMM), (a, m, e, s, b, n, d, t, c),
     post_to_neighbours(c, 0, m, s, 0, n, t); wait_for_neighbours())
WRAP(Ineighbor_alltoallv, (IN, COUNTS(m, e), TYPE s, OUT, COUNTS(n, d), TYPE t, COMM, MPI_Request *q), (a, m, e, s, b, n, d, t, c, q),
     post_to_neighbours(c, 0, m, s, 0, n, t))

WRAP(Send, (IN, int n, TYPE t, int p, int g, COMM), (a, n, t, p, g, c), post(bytes(n, t), p))
WRAP(Isend, (IN, int n, TYPE t, int p, int g, COMM, MPI_Request *q), (a, n, t, p, g, c, q), post(bytes(n, t), p))
WRAP(Issend, (IN, int n, TYPE t, int p, int g, COMM, MPI_Request *q), (a, n, t, p, g, c, q), post(bytes(n, t), p))
WRAP(Irecv, (OUT, int n, TYPE t, int p, int g, COMM, MPI_Request *q), (b, n, t, p, g, c, q), post(bytes(n, t), p))
WRAP(Recv, (OUT, int n, TYPE t, int p, int g, COMM, MPI_Status *u), (b, n, t, p, g, c, u), post(bytes(n, t), p); wait_for_neighbours())
WRAP(Mrecv, (OUT, int n, TYPE t, MPI_Message *m, MPI_Status *u), (b, n, t, m, u), post(bytes(n, t), 0); wait_for_neighbours())
WRAP(Sendrecv, (IN, int m, TYPE s, int p, int g, OUT, int n, TYPE t, int r, int h, COMM, MPI_Status *u),
     (a, m, s, p, g, b, n, t, r, h, c, u), post(bytes(m, s), p); post(bytes(n, t), r); if (ranks(c) > 1) wait_for_neighbours())
WRAP(Start, (MPI_Request *q), (q), post(*size_of(*q), 0))
WRAP(Startall, (int n, MPI_Request q[]), (n, q), for (int i = 0; i < n; i++) post(*size_of(q[i]), 0))
WRAP(Wait, (MPI_Request *q, MPI_Status *u), (q, u), wait_for_neighbours())
WRAP(Waitall, (int n, MPI_Request q[], MPI_Status *u), (n, q, u), if (n) wait_for_neighbours())
WRAP(Waitany, (int n, MPI_Request q[], int *i, MPI_Status *u), (n, q, i, u), if (n) wait_for_neighbours())
WRAP(Probe, (int p, int g, COMM, MPI_Status *u), (p, g, c, u), )
WRAP(Mprobe, (int p, int g, COMM, MPI_Message *m, MPI_Status *u), (p, g, c, m, u), )

/* The time between two polls is waiting, not work. */
static int has_polled;
static double polled_at;
#define POLL(name, parameters, arguments) \
  int MPI_##name parameters { \
    double before = simulated; \
    enter(); \
    if (has_polled && before == polled_at && simulated - before < 2e-5) simulated = before; \
    has_polled = 1, polled_at = simulated; \
    return leave(PMPI_##name arguments); \
  }
POLL(Iprobe, (int p, int g, COMM, int *f, MPI_Status *u), (p, g, c, f, u))
POLL(Test, (MPI_Request *q, int *f, MPI_Status *u), (q, f, u))
POLL(Testall, (int n, MPI_Request q[], int *f, MPI_Status u[]), (n, q, f, u))

int MPI_Send_init(IN, int n, TYPE t, int p, int g, COMM, MPI_Request *q) {
  int code = PMPI_Send_init(a, n, t, p, g, c, q);
  *size_of(*q) = bytes(n, t);
  return code;
}

int MPI_Recv_init(OUT, int n, TYPE t, int p, int g, COMM, MPI_Request *q) {
  int code = PMPI_Recv_init(b, n, t, p, g, c, q);
  *size_of(*q) = bytes(n, t);
  return code;
}
