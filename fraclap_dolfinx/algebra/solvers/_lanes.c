/* Kernels for eight matrices a S + b M at once, one in each lane of a SIMD vector, so that each
   entry of S and M is read once for all. They use the vector extensions of GCC and Clang, and no
   intrinsics. They are the steps of the multigrid V-cycle in _v_cycle.py, and of CG in _lanes.py.

   A vector stores eight consecutive values for each unknown. `ab` holds the eight a, and then the
   eight b. The V-cycle works in the type REAL, which _compile.py replaces by float or double.
   CG keeps its search direction in REAL too, and all else in double. An inner product is returned
   in `sums`, which has this rank's part for each lane. cffi also parses the declarations from BEGIN
   to END. */

/* BEGIN */
/* The transfers between levels prefetch the rows that they will need this many entries later. */
#define TRANSFER_AHEAD 256

/* A rank's n rows of one multigrid level. */
typedef struct {
    int n, n_outside, n_coarse;
    /* The entries in the owned columns, in CSR format. Row i has its diagonal at diagonal[i]. */
    const int *start, *diagonal, *column;
    const REAL *s, *m; /* the values of S and M; m is NULL on coarse levels, where M is diagonal */
    /* The entries in the ghost columns, which are numbered from n on, sorted by their rows. */
    const int *outside_row, *outside_column;
    const double *outside_s, *outside_m;
    /* Four numbers for each row: the diagonals of S and M, and the same two with the l1 correction
       for ghost columns, by which a Gauss-Seidel sweep divides. */
    const REAL *pivots;
    /* The restriction to the next coarser level, in CSR format, with ghost columns of its own. Its
       rows may be stored in any order: `r_row` has their indices on the coarser level.
       `r_column` has TRANSFER_AHEAD spare entries at its end, which are read for prefetching. */
    const int *r_start, *r_column, *r_row;
    const REAL *r;
} Level;

void sweep_down(const Level *l, const REAL *ab, const REAL *b, REAL *x, REAL *residual);
void subtract_ghosts(const Level *l, const REAL *ab, const REAL *x, REAL *residual);
void restrict_to(const Level *l, const REAL *residual, REAL *coarse);
void interpolate(const Level *l, const REAL *coarse, REAL *x);
void sweep_up(const Level *l, const REAL *ab, const REAL *b, REAL *x, double *sums);
void product(const Level *l, const double *s, const double *m, const double *ab, const double *x,
             double *y);
void direction_product(const Level *l, const double *s, const double *m, const double *ab,
                       const REAL *p, double *q, double *sums);
void update_residual(int n, const double *steps, const double *q, double *r, REAL *b, double *sums);
void update_direction(int n, const double *steps, const double *weights, const REAL *z, REAL *p,
                      double *x);
void to_lanes(int n, const double **rows, const double *factors, double *x);
void to_rows(int n, const double *x, const double *factors, int count, double **rows);
/* END */

#include <stdint.h>

#define LANES 8
/* A compiler keeps a vector in memory if it is wider than the CPU's registers, which is ten times
   as slow. So the eight lanes are split into parts that fit, and `part` counts through them. */
#if defined REGISTER /* the size of a SIMD register in bytes, which a test may set */
#elif defined __AVX512F__
#define REGISTER 64
#elif defined __AVX__
#define REGISTER 32
#else
#define REGISTER 16
#endif
#define IN_PART(number) (REGISTER / sizeof(number) < LANES ? REGISTER / sizeof(number) : LANES)
#define VECTOR(number, count) \
    number __attribute__((vector_size((count) * sizeof(number)), aligned(sizeof(number)), may_alias))
typedef VECTOR(REAL, IN_PART(REAL)) R;
typedef VECTOR(double, IN_PART(double)) D;
typedef VECTOR(REAL, IN_PART(double)) Narrow; /* the lanes of D in REAL */
#define PARTS(number) (int)(LANES / IN_PART(number))
#define EACH_PART(number) for (int part = 0; part < PARTS(number); part++)
#define AT(type, array, i) (((type *)((array) + LANES * (long)(i)))[part])
#define WIDENED(array, i) __builtin_convertvector(AT(const Narrow, array, i), D)
#define NARROWED(value) __builtin_convertvector(value, Narrow)
/* This is added to each entry of a right-hand side, whose tolerance is 1. It keeps the decaying
   tails of a solution from becoming subnormal numbers, on which arithmetic is slow. */
#define DUST ((REAL)1e-18)

/* The hardware prefetcher does not follow so many arrays at once, so the kernels prefetch this many
   rows or entries ahead. That saves a quarter of the time. Prefetching any address is safe. */
#define ROWS_AHEAD 32
#define ENTRIES_AHEAD 512
#define FETCH(array, i) \
    __builtin_prefetch((const void *)((uintptr_t)(array) + (uintptr_t)(i) * sizeof *(array)))
#define FETCH_ROW(array, i) FETCH(array, LANES * (long)(i))
#define FETCH_ENTRY(s, m, column, k) (FETCH(s, k), FETCH((m) ? (m) : (s), k), FETCH(column, k))
#define PER_LINE(array) (int)(64 / sizeof *(array))

#define READ_SHIFTS(type, number)                   \
    type alpha[PARTS(number)], beta[PARTS(number)]; \
    EACH_PART(number) alpha[part] = AT(const type, ab, 0), beta[part] = AT(const type, ab, 1)
#define MIX(s, m) (alpha[part] * (s) + beta[part] * (m))
#define ENTRY(k) (l->m ? MIX(l->s[k], l->m[k]) : alpha[part] * l->s[k])
#define OUTSIDE(j) MIX((REAL)l->outside_s[j], (REAL)l->outside_m[j])
#define DIAGONAL(i) MIX(l->pivots[4 * (long)(i)], l->pivots[4 * (long)(i) + 1])
#define PIVOT(i) MIX(l->pivots[4 * (long)(i) + 2], l->pivots[4 * (long)(i) + 3])

/* The pre-smoother: a forward Gauss-Seidel sweep from x = 0. The matrix is symmetric, so the
   entries below the diagonal also give the residual, if one is wanted. `subtract_ghosts` completes
   that residual. */
void sweep_down(const Level *level, const REAL *ab, const REAL *b, REAL *x, REAL *residual) {
    const Level own = *level, *l = &own;
    READ_SHIFTS(R, REAL);
    for (long i = 0; i < l->n; i++) {
        const long from = l->start[i], to = l->diagonal[i], next = i + ROWS_AHEAD;
        for (long k = from; k < l->start[i + 1]; k += PER_LINE(l->s))
            FETCH_ENTRY(l->s, l->m, l->column, k + ENTRIES_AHEAD);
        FETCH_ROW(x, next), FETCH_ROW(b, next);
        if (residual) FETCH_ROW(residual, next);
        EACH_PART(REAL) {
            R pivot = PIVOT(i), inverse = 1 / pivot, y = AT(const R, b, i);
            for (long k = from; k < to; k++) y -= ENTRY(k) * AT(R, x, l->column[k]);
            AT(R, x, i) = y *= inverse;
            if (!residual) continue;
            AT(R, residual, i) = (pivot - DIAGONAL(i)) * y;
            for (long k = from; k < to; k++) AT(R, residual, l->column[k]) -= ENTRY(k) * y;
        }
    }
}

/* Subtracts the contribution of the ghost columns from the residual. */
void subtract_ghosts(const Level *l, const REAL *ab, const REAL *x, REAL *residual) {
    READ_SHIFTS(R, REAL);
    for (long j = 0; j < l->n_outside; j++)
        EACH_PART(REAL)
            AT(R, residual, l->outside_row[j]) -= OUTSIDE(j) * AT(const R, x, l->outside_column[j]);
}

/* Restricts the residual to the coarser level. Both this and `interpolate` loop over the rows of
   the restriction, which are longer than those of its transpose. */
void restrict_to(const Level *level, const REAL *residual, REAL *coarse) {
    const Level own = *level, *l = &own;
    for (long i = 0; i < l->n_coarse; i++) {
        EACH_PART(REAL) {
            R y = {0};
            for (long k = l->r_start[i], end = l->r_start[i + 1]; k < end; k++) {
                y += l->r[k] * AT(const R, residual, l->r_column[k]);
                FETCH_ROW(residual, l->r_column[k + TRANSFER_AHEAD]);
            }
            AT(R, coarse, l->r_row[i]) = y;
        }
    }
}

/* Adds the interpolated coarse correction to x, which has a row for each of the restriction's
   columns, ghosts included. */
void interpolate(const Level *level, const REAL *coarse, REAL *x) {
    const Level own = *level, *l = &own;
    for (long i = 0; i < l->n_coarse; i++) {
        EACH_PART(REAL) {
            const R y = AT(const R, coarse, l->r_row[i]);
            for (long k = l->r_start[i], end = l->r_start[i + 1]; k < end; k++) {
                AT(R, x, l->r_column[k]) += l->r[k] * y;
                FETCH_ROW(x, l->r_column[k + TRANSFER_AHEAD]);
            }
        }
    }
}

/* The post-smoother: a backward Gauss-Seidel sweep, which makes the cycle symmetric. If `sums` is
   not NULL, it gets the inner product of b and x. */
void sweep_up(const Level *level, const REAL *ab, const REAL *b, REAL *x, double *sums) {
    const Level own = *level, *l = &own;
    READ_SHIFTS(R, REAL);
    D sum[PARTS(double)] = {{0}};
    for (long i = l->n - 1, j = l->n_outside - 1; i >= 0; i--) {
        const long middle = l->diagonal[i], next = i - ROWS_AHEAD;
        for (long k = l->start[i]; k < l->start[i + 1]; k += PER_LINE(l->s))
            FETCH_ENTRY(l->s, l->m, l->column, k - ENTRIES_AHEAD);
        FETCH_ROW(x, (long)l->column[l->start[i]] - ROWS_AHEAD), FETCH_ROW(b, next);
        R of_ghosts[PARTS(REAL)] = {{0}};
        for (; j >= 0 && l->outside_row[j] == i; j--)
            EACH_PART(REAL) of_ghosts[part] += OUTSIDE(j) * AT(R, x, l->outside_column[j]);
        EACH_PART(REAL) {
            R old = AT(R, x, i), inverse = 1 / PIVOT(i), later = of_ghosts[part];
            R r = AT(const R, b, i) - DIAGONAL(i) * old;
            for (long k = l->start[i]; k < middle; k++) r -= ENTRY(k) * AT(R, x, l->column[k]);
            /* The entry of x that was updated last is read last, to shorten the wait for it. */
            for (long k = l->start[i + 1] - 1; k > middle; k--)
                later += ENTRY(k) * AT(R, x, l->column[k]);
            AT(R, x, i) = old + (r - later) * inverse;
        }
        if (sums) EACH_PART(double) sum[part] += WIDENED(b, i) * WIDENED(x, i);
    }
    if (sums) EACH_PART(double) AT(D, sums, 0) = sum[part];
}

#define ADD_ENTRY(s, m, column)                                                 \
    EACH_PART(double) {                                                         \
        const D x = sums ? WIDENED(narrow, column) : AT(const D, wide, column); \
        of_s[part] += (s) * x, of_m[part] += (m) * x;                           \
    }

/* y = (a S + b M) x, in double. The vector x has its ghost rows. It is `narrow` if `sums` is not
   NULL, and `wide` otherwise. `sums` gets the inner product of x and y. */
static inline __attribute__((always_inline)) void multiply(
    const Level *l, const double *s, const double *m, const double *ab, const double *wide,
    const REAL *narrow, double *y, double *sums) {
    READ_SHIFTS(D, double);
    D sum[PARTS(double)] = {{0}};
    const int n = l->n, *start = l->start, *column = l->column;
    for (long i = 0, j = 0; i < n; i++) {
        const long end = start[i + 1], next = (long)column[end - 1] + ROWS_AHEAD;
        for (long k = start[i]; k < end; k += PER_LINE(s))
            FETCH_ENTRY(s, m, column, k + ENTRIES_AHEAD);
        sums ? FETCH_ROW(narrow, next) : FETCH_ROW(wide, next);
        FETCH_ROW(y, i + ROWS_AHEAD);
        D of_s[PARTS(double)] = {{0}}, of_m[PARTS(double)] = {{0}};
        for (long k = start[i]; k < end; k++) ADD_ENTRY(s[k], m[k], column[k]);
        for (; j < l->n_outside && l->outside_row[j] == i; j++)
            ADD_ENTRY(l->outside_s[j], l->outside_m[j], l->outside_column[j]);
        EACH_PART(double) {
            const D row = AT(D, y, i) = MIX(of_s[part], of_m[part]);
            if (sums) sum[part] += WIDENED(narrow, i) * row;
        }
    }
    if (sums) EACH_PART(double) AT(D, sums, 0) = sum[part];
}

/* y = (a S + b M) x. */
void product(const Level *l, const double *s, const double *m, const double *ab, const double *x,
             double *y) {
    multiply(l, s, m, ab, x, 0, y, 0);
}

/* q = (a S + b M) p, with the inner product of p and q. */
__attribute__((nonnull)) void direction_product(const Level *l, const double *s, const double *m,
                                                const double *ab, const REAL *p, double *q,
                                                double *sums) {
    multiply(l, s, m, ab, 0, p, q, sums);
}

/* Subtracts `steps` times q from the residual r, unless q is NULL. It also rounds r into the
   V-cycle's right-hand side b, and gives the inner product of r with itself. */
void update_residual(int n, const double *steps, const double *q, double *r, REAL *b,
                     double *sums) {
    D step[PARTS(double)], sum[PARTS(double)] = {{0}};
    EACH_PART(double) step[part] = AT(const D, steps, 0);
    for (long i = 0; i < n; i++) {
        EACH_PART(double) {
            D row = AT(D, r, i);
            if (q) AT(D, r, i) = row -= step[part] * AT(const D, q, i);
            AT(Narrow, b, i) = NARROWED(row) + DUST;
            sum[part] += row * row;
        }
    }
    EACH_PART(double) AT(D, sums, 0) = sum[part];
}

/* Adds `steps` times p to x. Unless z is NULL, p then becomes z + `weights` times p. */
void update_direction(int n, const double *steps, const double *weights, const REAL *z, REAL *p,
                      double *x) {
    D step[PARTS(double)], weight[PARTS(double)];
    EACH_PART(double) step[part] = AT(const D, steps, 0), weight[part] = AT(const D, weights, 0);
    for (long i = 0; i < n; i++) {
        EACH_PART(double) {
            const D row = WIDENED(p, i);
            AT(D, x, i) += step[part] * row;
            if (z) AT(Narrow, p, i) = NARROWED(WIDENED(z, i) + weight[part] * row);
        }
    }
}

/* Interleaves eight vectors: lane k of x becomes factors[k] times rows[k]. */
void to_lanes(int n, const double **rows, const double *factors, double *x) {
    for (long i = 0; i < n; i++)
        for (int lane = 0; lane < LANES; lane++)
            x[LANES * i + lane] = factors[lane] * rows[lane][i];
}

/* The reverse: rows[k] becomes factors[k] times lane k of x, for k < count. */
void to_rows(int n, const double *x, const double *factors, int count, double **rows) {
    for (long i = 0; i < n; i++)
        for (int lane = 0; lane < count; lane++)
            rows[lane][i] = factors[lane] * x[LANES * i + lane];
}
