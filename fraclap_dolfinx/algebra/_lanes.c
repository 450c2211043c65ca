/* Kernels for eight matrices a S + b M at once, one in each lane of a SIMD vector, so that each
   entry of S and M is read once for all. They use the vector extensions of GCC and Clang, and no
   intrinsics. The multigrid cycle works in REAL, and the iteration around it in double.
   What stands between the two marks is also read by cffi. */

/* BEGIN */
/* A rank's rows of one level. A row has its ghost columns, which are numbered from n on, before
   `first` and after its own columns. Only the finest level has entries of M. */
typedef struct {
    int n;
    const int *start, *first, *diagonal, *column;
    const REAL *s, *m;
    const REAL *pivots; /* for each row, the diagonals of S and M, and what divides in a sweep */
    const int *p_start, *p_column; /* the interpolation from the next coarser level */
    const REAL *p;
} Level;

void sweep_down(const Level *l, const REAL *ab, const double *load, REAL *b, REAL *x);
void restrict_residual(const Level *l, const REAL *ab, const REAL *x, REAL *coarse);
void interpolate(const Level *l, const REAL *coarse, REAL *x);
void sweep_up(const Level *l, const REAL *ab, const REAL *b, REAL *x, double *result);
void product(const Level *l, const double *s, const double *m, const double *ab, const double *x,
             const double *ghosts, double *y);
void to_lanes(int n, const double **rows, const double *factors, double *x);
void to_rows(int n, const double *x, const double *factors, int count, double **rows);
/* END */

#define LANES 8
typedef REAL R __attribute__((vector_size(LANES * sizeof(REAL)), aligned(sizeof(REAL)), may_alias));
typedef double D __attribute__((vector_size(LANES * 8), aligned(8), may_alias));
#define AT(type, array, i) (((type *)(array))[i])
/* Loads are of size 1 or more. This keeps far tails from being subnormal, which is slow. */
#define DUST ((REAL)1e-18)

/* Adds the entries from..to of a row, times x, to the sums for S and for M. */
static inline void add(const Level *l, int from, int to, const REAL *x, R *s, R *m) {
    if (l->m)
        for (int k = from; k < to; k++) {
            R y = AT(const R, x, l->column[k]);
            *s += l->s[k] * y;
            *m += l->m[k] * y;
        }
    else
        for (int k = from; k < to; k++) *s += l->s[k] * AT(const R, x, l->column[k]);
}

#define MIX(s, m) (alpha * (s) + beta * (m))
#define DIAGONAL(i) MIX(l->pivots[4 * (long)(i)], l->pivots[4 * (long)(i) + 1])
#define PIVOT(i) MIX(l->pivots[4 * (long)(i) + 2], l->pivots[4 * (long)(i) + 3])

/* A forward Gauss-Seidel sweep from zero. If there is a load, b gets it first. */
void sweep_down(const Level *level, const REAL *ab, const double *load, REAL *b, REAL *x) {
    const Level own = *level, *l = &own;
    const R alpha = AT(const R, ab, 0), beta = AT(const R, ab, 1);
    for (int i = 0; i < l->n; i++) {
        R s = {0}, m = {0}, inverse = 1 / PIVOT(i);
        if (load) AT(R, b, i) = __builtin_convertvector(AT(const D, load, i), R) + DUST;
        add(l, l->first[i], l->diagonal[i], x, &s, &m);
        AT(R, x, i) = (AT(R, b, i) - MIX(s, m)) * inverse;
    }
}

/* Adds the restricted residual to `coarse`. After that sweep it needs only the other columns. */
void restrict_residual(const Level *level, const REAL *ab, const REAL *x, REAL *coarse) {
    const Level own = *level, *l = &own;
    const R alpha = AT(const R, ab, 0), beta = AT(const R, ab, 1);
    for (int i = 0; i < l->n; i++) {
        R s = {0}, m = {0};
        add(l, l->start[i], l->first[i], x, &s, &m);
        add(l, l->diagonal[i] + 1, l->start[i + 1], x, &s, &m);
        R r = (PIVOT(i) - DIAGONAL(i)) * AT(const R, x, i) - MIX(s, m);
        for (int k = l->p_start[i]; k < l->p_start[i + 1]; k++)
            AT(R, coarse, l->p_column[k]) += l->p[k] * r;
    }
}

void interpolate(const Level *level, const REAL *coarse, REAL *x) {
    const Level own = *level, *l = &own;
    for (int i = 0; i < l->n; i++) {
        R y = AT(R, x, i);
        for (int k = l->p_start[i]; k < l->p_start[i + 1]; k++)
            y += l->p[k] * AT(const R, coarse, l->p_column[k]);
        AT(R, x, i) = y;
    }
}

/* The backward sweep, which makes the cycle symmetric. If there is a result, it gets x too. */
void sweep_up(const Level *level, const REAL *ab, const REAL *b, REAL *x, double *result) {
    const Level own = *level, *l = &own;
    const R alpha = AT(const R, ab, 0), beta = AT(const R, ab, 1);
    for (int i = l->n - 1; i >= 0; i--) {
        R s = {0}, m = {0}, later_s = {0}, later_m = {0}, inverse = 1 / PIVOT(i);
        R old = AT(R, x, i);
        add(l, l->start[i], l->diagonal[i], x, &s, &m);
        R r = AT(const R, b, i) - DIAGONAL(i) * old - MIX(s, m);
        add(l, l->diagonal[i] + 1, l->start[i + 1], x, &later_s, &later_m);
        R y = old + (r - MIX(later_s, later_m)) * inverse;
        AT(R, x, i) = y;
        if (result) AT(D, result, i) = __builtin_convertvector(y, D);
    }
}

/* y = (a S + b M) x, in double. */
void product(const Level *l, const double *s, const double *m, const double *ab, const double *x,
             const double *ghosts, double *y) {
    const D alpha = AT(const D, ab, 0), beta = AT(const D, ab, 1);
    const int n = l->n, *start = l->start, *column = l->column;
    for (int i = 0; i < n; i++) {
        D of_s = {0}, of_m = {0};
        for (int k = start[i]; k < start[i + 1]; k++) {
            int j = column[k];
            D z = j < n ? AT(const D, x, j) : AT(const D, ghosts, j - n);
            of_s += s[k] * z;
            of_m += m[k] * z;
        }
        AT(D, y, i) = MIX(of_s, of_m);
    }
}

/* Puts a multiple of each of eight rows into its lane. */
void to_lanes(int n, const double **rows, const double *factors, double *x) {
    for (long i = 0; i < n; i++)
        for (int lane = 0; lane < LANES; lane++) x[LANES * i + lane] = factors[lane] * rows[lane][i];
}

/* The other way, for the first lanes. */
void to_rows(int n, const double *x, const double *factors, int count, double **rows) {
    for (long i = 0; i < n; i++)
        for (int lane = 0; lane < count; lane++) rows[lane][i] = factors[lane] * x[LANES * i + lane];
}
