/* The IDA baseline: SUNDIALS IDA on the food web, in MPI strips, with GMRES and the reaction preconditioner P_R.
 *
 *     mpicc -O3 -march=native -ffast-math -DPREY=7 ida_foodweb.c \
 *         -lsundials_ida -lsundials_nvecparallel -lsundials_sunlinsolspgmr -lm
 *     mpiexec -n 2 ./a.out MESH BETA TOLERANCE STATES_FILE
 *
 * Prints one line of JSON, and writes the states at TIMES to the file as raw doubles.
 * With -DSENSITIVITIES and -lsundials_idas, it also finds the derivatives by alpha, beta, the predators' gain and the
 * prey's diffusion, by the staggered corrector and under error control, and prints their norms at the end. */
#ifdef SENSITIVITIES
#include <idas/idas.h>
#define PARAMETERS 4
static double factors[PARAMETERS] = {1, 1, 1, 1}; /* IDAS moves these, so the sensitivities have y's units. */
#define GROWTH(point) (1 + factors[0] * ramp[point] + factors[1] * wave[point])
#else
#include <ida/ida.h>
static const double factors[] = {1, 1, 1, 1};
#define GROWTH(point) growth[point]
#endif
#include <math.h>
#include <mpi.h>
#include <nvector/nvector_parallel.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sunlinsol/sunlinsol_spgmr.h>

#define SPECIES (2 * PREY)
#define OUTPUTS 8
static const double TIMES[OUTPUTS] = {1e-3, 3e-3, 1e-2, 3e-2, 0.1, 0.3, 1, 10};
static const double LOSS = 0.5e-6, GAIN = 1e4;

static int mesh, rank, ranks, first_row, rows;
static double interaction[SPECIES][SPECIES], diffusion[SPECIES], mass[SPECIES];
static double *growth, *ramp, *wave, *row_below, *row_above, *inverses;

static inline void growth_rates(const double *c, double b, double *rate) {
  double prey = 0, predators = 0;
  for (int i = 0; i < PREY; i++) prey += c[i], predators += c[PREY + i];
  for (int i = 0; i < PREY; i++) {
    rate[i] = b - c[i] - LOSS * predators;
    rate[PREY + i] = factors[2] * GAIN * prey - b - c[PREY + i];
  }
}

static int residual(double t, N_Vector y_vector, N_Vector yp_vector, N_Vector f_vector, void *unused) {
  const double *restrict y = N_VGetArrayPointer(y_vector), *restrict yp = N_VGetArrayPointer(yp_vector);
  double *restrict f = N_VGetArrayPointer(f_vector);
  int width = mesh * SPECIES;
#ifdef SENSITIVITIES
  for (int i = 0; i < PREY; i++) diffusion[i] = factors[3] * (mesh - 1) * (mesh - 1);
#endif
  int lower = rank ? rank - 1 : MPI_PROC_NULL, upper = rank < ranks - 1 ? rank + 1 : MPI_PROC_NULL;
  MPI_Sendrecv(y, width, MPI_DOUBLE, lower, 0, row_above, width, MPI_DOUBLE, upper, 0, MPI_COMM_WORLD,
               MPI_STATUS_IGNORE);
  MPI_Sendrecv(y + (rows - 1) * width, width, MPI_DOUBLE, upper, 1, row_below, width, MPI_DOUBLE, lower, 1,
               MPI_COMM_WORLD, MPI_STATUS_IGNORE);
  for (int j = 0; j < rows; j++) {
    const double *row = y + j * width, *south = j ? row - width : row_below;
    const double *north = j < rows - 1 ? row + width : row_above;
    if (first_row + j == 0) south = north;
    if (first_row + j == mesh - 1) north = south;
    for (int k = 0; k < mesh; k++) {
      const double *c = row + k * SPECIES, *west = row + (k ? k - 1 : 1) * SPECIES;
      const double *east = row + (k < mesh - 1 ? k + 1 : mesh - 2) * SPECIES;
      double rate[SPECIES];
      growth_rates(c, GROWTH(j * mesh + k), rate);
      for (int i = 0, at = j * width + k * SPECIES; i < SPECIES; i++) {
        double laplacian = west[i] + east[i] + south[k * SPECIES + i] + north[k * SPECIES + i] - 4 * c[i];
        f[at + i] = mass[i] * yp[at + i] - c[i] * rate[i] - diffusion[i] * laplacian;
      }
    }
  }
  return 0;
}

/* The blocks are analytic, and each one's inverse is stored, so that applying it is one vectorised product. */
static int set_up(double t, N_Vector y_vector, N_Vector yp, N_Vector f, double cj, void *unused) {
  for (long point = 0; point < (long)rows * mesh; point++) {
    const double *c = N_VGetArrayPointer(y_vector) + point * SPECIES;
    double rate[SPECIES], block[SPECIES][2 * SPECIES] = {{0}};
    double(*inverse)[SPECIES] = (void *)(inverses + point * SPECIES * SPECIES);
    growth_rates(c, growth[point], rate);
    for (int i = 0; i < SPECIES; i++) {
      for (int j = 0; j < SPECIES; j++) block[i][j] = -c[i] * interaction[i][j];
      block[i][i] += cj * mass[i] - rate[i];
      block[i][SPECIES + i] = 1;
    }
    for (int k = 0; k < SPECIES; k++) {
      int pivot = k;
      for (int i = k + 1; i < SPECIES; i++)
        if (fabs(block[i][k]) > fabs(block[pivot][k])) pivot = i;
      double row[2 * SPECIES], scale = 1 / block[pivot][k];
      for (int j = 0; j < 2 * SPECIES; j++) row[j] = block[pivot][j] * scale, block[pivot][j] = block[k][j];
      for (int i = 0; i < SPECIES; i++) {
        double factor = block[i][k];
        for (int j = 0; j < 2 * SPECIES; j++) block[i][j] -= factor * row[j];
      }
      memcpy(block[k], row, sizeof row);
    }
    for (int i = 0; i < SPECIES; i++)
      for (int j = 0; j < SPECIES; j++) inverse[j][i] = block[i][SPECIES + j];
  }
  return 0;
}

static int precondition(double t, N_Vector y, N_Vector yp, N_Vector f, N_Vector r_vector, N_Vector z_vector,
                        double cj, double tolerance, void *unused) {
  const double *r = N_VGetArrayPointer(r_vector);
  double *z = N_VGetArrayPointer(z_vector);
  for (long point = 0; point < (long)rows * mesh; point++) {
    double product[SPECIES] = {0}, (*inverse)[SPECIES] = (void *)(inverses + point * SPECIES * SPECIES);
    for (int j = 0; j < SPECIES; j++)
      for (int i = 0; i < SPECIES; i++) product[i] += inverse[j][i] * r[point * SPECIES + j];
    memcpy(z + point * SPECIES, product, sizeof product);
  }
  return 0;
}

/* Debian 12 builds SUNDIALS without optimisation, which would flatter anything compared with it.
 * These replace the vector operations that IDA and SPGMR spend their time in. */
#define EACH(v) for (long i = 0, n = NV_LOCLENGTH_P(v); i < n; i++)
#define MAP(name, arguments, value) \
  static void name arguments { double *out = NV_DATA_P(z); const double *p = NV_DATA_P(x); EACH(z) out[i] = value; }
#define ZIP(name, arguments, value)                                      \
  static void name arguments {                                           \
    double *out = NV_DATA_P(z);                                          \
    const double *p = NV_DATA_P(x), *q = NV_DATA_P(y);                   \
    EACH(z) out[i] = value;                                              \
  }
ZIP(linear_sum, (double a, N_Vector x, double b, N_Vector y, N_Vector z), a * p[i] + b * q[i])
ZIP(multiply, (N_Vector x, N_Vector y, N_Vector z), p[i] * q[i])
ZIP(divide, (N_Vector x, N_Vector y, N_Vector z), p[i] / q[i])
MAP(scale, (double c, N_Vector x, N_Vector z), c * p[i])
MAP(absolute, (N_Vector x, N_Vector z), fabs(p[i]))
MAP(invert, (N_Vector x, N_Vector z), 1 / p[i])
MAP(shift, (N_Vector x, double c, N_Vector z), p[i] + c)

static void fill(double c, N_Vector z) {
  double *out = NV_DATA_P(z);
  EACH(z) out[i] = c;
}

static double total(double sum) {
  MPI_Allreduce(MPI_IN_PLACE, &sum, 1, MPI_DOUBLE, MPI_SUM, MPI_COMM_WORLD);
  return sum;
}

static double dot(N_Vector x, N_Vector y) {
  double sum = 0, *p = NV_DATA_P(x), *q = NV_DATA_P(y);
  EACH(x) sum += p[i] * q[i];
  return total(sum);
}

static double weighted_norm(N_Vector x, N_Vector w) {
  double sum = 0, *p = NV_DATA_P(x), *q = NV_DATA_P(w);
  EACH(x) sum += p[i] * q[i] * p[i] * q[i];
  return sqrt(total(sum) / NV_GLOBLENGTH_P(x));
}

static void use_compiled_operations(N_Vector v) {
  N_Vector_Ops o = v->ops;
  o->nvlinearsum = linear_sum, o->nvprod = multiply, o->nvdiv = divide, o->nvscale = scale, o->nvabs = absolute;
  o->nvinv = invert, o->nvaddconst = shift, o->nvconst = fill, o->nvdotprod = dot, o->nvwrmsnorm = weighted_norm;
}

static void set_model(double beta, double *y, double *is_differential) {
  double spacing = 1.0 / (mesh - 1);
  for (int i = 0; i < SPECIES; i++) {
    mass[i] = i < PREY, diffusion[i] = (i < PREY ? 1 : 0.05) / (spacing * spacing);
    for (int j = 0; j < SPECIES; j++)
      interaction[i][j] = i == j ? -1 : i < PREY && j >= PREY ? -LOSS : i >= PREY && j < PREY ? GAIN : 0;
  }
  for (int point = 0; point < rows * mesh; point++) {
    double u = point % mesh * spacing, v = (first_row + point / mesh) * spacing;
    double bump = 16 * u * (1 - u) * v * (1 - v), prey = 0, *c = y + point * SPECIES;
    ramp[point] = 50 * u * v, wave[point] = beta * sin(4 * M_PI * u) * sin(4 * M_PI * v);
    growth[point] = 1 + ramp[point] + wave[point];
    for (int i = 0; i < PREY; i++) prey += c[i] = 10 + (i + 1) * bump * bump;
    for (int i = PREY; i < SPECIES; i++) c[i] = GAIN * prey - growth[point];
    memcpy(is_differential + point * SPECIES, mass, sizeof mass);
  }
}

#ifdef SENSITIVITIES
/* The derivatives of the predators' guess. */
static void guess_sensitivities(const double *y, N_Vector *s) {
  for (long point = 0; point < (long)rows * mesh; point++)
    for (long at = point * SPECIES + PREY; at < (point + 1) * SPECIES; at++) {
      N_VGetArrayPointer(s[0])[at] = -ramp[point], N_VGetArrayPointer(s[1])[at] = -wave[point];
      N_VGetArrayPointer(s[2])[at] = y[at] + growth[point];
    }
}
#endif

static void write_states(const char *path, double *states, long n) {
  MPI_File file;
  MPI_File_open(MPI_COMM_WORLD, path, MPI_MODE_CREATE | MPI_MODE_WRONLY, MPI_INFO_NULL, &file);
  for (long k = 0; k < OUTPUTS; k++) {
    MPI_Offset at = (k * mesh + first_row) * mesh * SPECIES * sizeof(double);
    MPI_File_write_at(file, at, states + k * n, n, MPI_DOUBLE, MPI_STATUS_IGNORE);
  }
  MPI_File_close(&file);
}

int main(int argc, char **argv) {
  MPI_Init(&argc, &argv);
  MPI_Comm comm = MPI_COMM_WORLD;
  MPI_Comm_rank(comm, &rank);
  MPI_Comm_size(comm, &ranks);
  mesh = atoi(argv[1]);
  double tolerance = atof(argv[3]), t;
  first_row = rank * mesh / ranks;
  rows = (rank + 1) * mesh / ranks - first_row;
  long n = (long)rows * mesh * SPECIES, steps, newton, linear, setups;
  growth = malloc(sizeof(double) * rows * mesh), inverses = malloc(sizeof(double) * n * SPECIES);
  ramp = malloc(sizeof(double) * rows * mesh), wave = malloc(sizeof(double) * rows * mesh);
  row_below = malloc(sizeof(double) * mesh * SPECIES), row_above = malloc(sizeof(double) * mesh * SPECIES);
  double *states = malloc(sizeof(double) * n * OUTPUTS);
  SUNContext context;
#if SUNDIALS_VERSION_MAJOR >= 7
  SUNContext_Create(comm, &context);
#else
  SUNContext_Create(&comm, &context);
#endif
  N_Vector y = N_VNew_Parallel(comm, n, (long)mesh * mesh * SPECIES, context);
  use_compiled_operations(y);
  N_Vector yp = N_VClone(y), is_differential = N_VClone(y);
  N_VConst(0, yp);
  set_model(atof(argv[2]), N_VGetArrayPointer(y), N_VGetArrayPointer(is_differential));

  MPI_Barrier(comm);
  double start = MPI_Wtime();
  void *ida = IDACreate(context);
  IDAInit(ida, residual, 0, y, yp);
  IDASStolerances(ida, tolerance, tolerance);
  IDASetId(ida, is_differential);
  IDASetMaxNumSteps(ida, 100000);
  SUNLinearSolver gmres = SUNLinSol_SPGMR(y, SUN_PREC_LEFT, 16, context);
  SUNLinSol_SPGMRSetMaxRestarts(gmres, 5);
  IDASetLinearSolver(ida, gmres, NULL);
  IDASetPreconditioner(ida, set_up, precondition);
#ifdef SENSITIVITIES
  N_Vector *s = N_VCloneVectorArray(PARAMETERS, y), *sp = N_VCloneVectorArray(PARAMETERS, y);
  for (int q = 0; q < PARAMETERS; q++) N_VConst(0, s[q]), N_VConst(0, sp[q]);
  guess_sensitivities(N_VGetArrayPointer(y), s);
  IDASensInit(ida, PARAMETERS, IDA_STAGGERED, NULL, s, sp);
  IDASetSensParams(ida, factors, NULL, NULL);
  IDASensEEtolerances(ida);
  IDASetSensErrCon(ida, SUNTRUE);
#endif
  int flag = IDACalcIC(ida, IDA_YA_YDP_INIT, 1e-7);
  for (int k = 0; k < OUTPUTS && !flag; k++) {
    flag = IDASolve(ida, TIMES[k], &t, y, yp, IDA_NORMAL);
    memcpy(states + k * n, N_VGetArrayPointer(y), sizeof(double) * n);
  }
  double seconds = MPI_Wtime() - start;

  write_states(argv[4], states, n);
  IDAGetNumSteps(ida, &steps), IDAGetNumNonlinSolvIters(ida, &newton);
  IDAGetNumLinIters(ida, &linear), IDAGetNumPrecEvals(ida, &setups);
  char norms[200] = "";
#ifdef SENSITIVITIES
  double values[PARAMETERS] = {50, atof(argv[2]), GAIN, 1};
  IDAGetSens(ida, &t, s);
  for (int q = 0; q < PARAMETERS; q++)
    sprintf(norms + strlen(norms), "%s%.10g", q ? ", " : "", sqrt(N_VDotProd(s[q], s[q])) / values[q]);
#endif
  if (!rank)
    printf("{\"seconds\": %.4f, \"steps\": %ld, \"newton\": %ld, \"linear\": %ld, \"setups\": %ld, "
           "\"sensitivity_norms\": [%s]}\n", seconds, steps, newton, linear, setups, norms);
  MPI_Finalize();
  return flag != 0;
}
