/* Sparse Cholesky factors L D L' of up to eight matrices a S + b M, which share one pattern. The
   kernels use the vector extensions of GCC and Clang, and no intrinsics. _cholesky.py calls them,
   and cffi also parses the declarations from BEGIN to END.

   L is stored by supernodes: runs of at most eight columns that have the same rows below their
   diagonal block. A supernode's entries are stored row by row. First comes the lower triangle of
   its diagonal block, with 1/D on the diagonal, and then the rectangle below. Each entry has one
   value for each matrix, so fewer than eight matrices take less memory.

   The lanes of a SIMD vector are used in two ways. For one load, each lane has another matrix, and
   an unknown has 8 values. For a block of loads, each lane has another load, and an unknown has 8
   values for each matrix. The factorisation treats the columns of a supernode as such a block. One
   matrix with one load has nothing to fill the lanes, so its unknowns are plain numbers. */

/* BEGIN */
/* S and M in CSR format, with the structure of L. Unknown order[j] is eliminated in step j, and
   `position` is the inverse permutation. L and the solutions x are numbered by these steps. */
typedef struct {
    int n, supernodes;
    const int *start, *column;
    const double *s, *m;
    const int *order, *position;
    const int *supernode; /* for each column of L */
    /* For each supernode and one more: its first column, and where its rows and entries begin. */
    const int *first;
    const int64_t *row_start, *entry_start;
    int *rows;
} Structure;

/* The factors of `count` matrices. Eight zeros follow the values of L. */
typedef struct {
    const Structure *structure;
    int count;
    double a[8], b[8];
    double *l;
} Factors;

void elimination_tree(const Structure *t, int *parent, int *work);
void postorder(int n, const int *parent, int *label, int *work);
void column_counts(const Structure *t, const int *parent, int *counts, int *work);
void supernode_rows(const Structure *t, const int *parent, int *work);
int factorise(const Factors *f, double *pivots, double *panel, int *work);
void solve(const Factors *f, int num_loads, const double *loads, const double *load_weights,
           int num_results, const double *result_weights, double *results, double *x);
void solve_block(const Factors *f, int num_loads, const double *loads, double *x);
void add_block(const Factors *f, int num_loads, const double *weights, const double *x,
               double *results);
void measure(const Factors *f, int is_block, int num_loads, const double *loads, const double *x,
             const double *row_weights, double *squares);
void multiply(const Structure *t, double a, double b, int count, const double *x, double *y);
/* END */

#include <math.h>
#include <stdint.h>
#include <string.h>

#define LANES 8
/* As in _lanes.c, the lanes are split into parts that fit into a register. */
#if defined REGISTER /* the size of a SIMD register in bytes, which a test may set */
#elif defined __AVX512F__
#define REGISTER 64
#elif defined __AVX__
#define REGISTER 32
#else
#define REGISTER 16
#endif
#define IN_PART (REGISTER / 8)
#define PARTS (LANES / IN_PART)
typedef double Part __attribute__((vector_size(REGISTER), aligned(8), may_alias));
#define AT(address) (*(Part *)(address))
#define SPLAT(number) ((number) - (Part){0})
#define INLINE static inline __attribute__((always_inline))

/* A supernode is read in chunks of this many rows, which stay in the L1 cache for all parts. */
#define CHUNK 32
/* The kernels prefetch this many bytes ahead in L. Prefetching any address is safe. */
#define AHEAD 4096
#define FETCH(address, bytes) __builtin_prefetch((const void *)((uintptr_t)(address) + (bytes)))
/* Smaller entries of L, which has no units, become zero. At a large shift they decay exponentially,
   and their products would be subnormal numbers, on which arithmetic is slow. */
#define NEGLIGIBLE 1e-120

/* ---- The symbolic factorisation (Davis, Direct Methods for Sparse Linear Systems, 2006). */

/* Loops over the entries k of row i of the permuted matrix, which lie in the columns j. */
#define EACH_ENTRY(t, i, k, j)                                          \
    for (int k = t->start[t->order[i]], j; k < t->start[t->order[i] + 1] \
                                           && (j = t->position[t->column[k]], 1); k++)

/* Liu's algorithm, with path compression. A root gets the parent n. */
void elimination_tree(const Structure *t, int *parent, int *ancestor) {
    for (int i = 0; i < t->n; i++) {
        parent[i] = ancestor[i] = t->n;
        EACH_ENTRY(t, i, k, j) {
            while (j < i) {
                const int above = ancestor[j];
                ancestor[j] = i;
                if (above == t->n) parent[j] = i;
                j = above;
            }
        }
    }
}

/* Labels the nodes so that each subtree is a run that ends in its root. `room` has n + 1 entries:
   first the size of each subtree, and then the end of the labels that are left for its children. */
void postorder(int n, const int *parent, int *label, int *room) {
    for (int j = 0; j <= n; j++) room[j] = j < n;
    for (int j = 0; j < n; j++) room[parent[j]] += room[j];
    for (int j = n - 1; j >= 0; j--) {
        label[j] = room[parent[j]] - 1;
        room[parent[j]] -= room[j];
        room[j] = label[j];
    }
}

/* Counts the entries under the diagonal in each column of L. Those of row i lie on the tree's paths
   from the entries of the matrix's row up to i. */
void column_counts(const Structure *t, const int *parent, int *counts, int *last_row) {
    for (int i = 0; i < t->n; i++) {
        counts[i] = 0;
        last_row[i] = i;
        EACH_ENTRY(t, i, k, j) {
            for (; j < i && last_row[j] < i; j = parent[j]) {
                last_row[j] = i;
                counts[j]++;
            }
        }
    }
}

/* Lists the rows below each supernode, along the same paths. `listed` must be zero. */
void supernode_rows(const Structure *t, const int *parent, int *listed) {
    for (int i = 0; i < t->n; i++) {
        EACH_ENTRY(t, i, k, j) {
            while (j < t->first[t->supernode[i]]) {
                const int node = t->supernode[j];
                int *rows = t->rows + t->row_start[node];
                if (listed[node] && rows[listed[node] - 1] == i) break;
                rows[listed[node]++] = i;
                j = parent[t->first[node + 1] - 1];
            }
        }
    }
}

/* ---- The operations on one supernode. `width` and `is_block` are constants wherever these are
   inlined, so that the loops over the columns unroll and their operands stay in registers. */

#define WITH_CONSTANT_WIDTH(width, function, ...) \
    switch (width) {                              \
    case 1: function(1, __VA_ARGS__); break;      \
    case 2: function(2, __VA_ARGS__); break;      \
    case 3: function(3, __VA_ARGS__); break;      \
    case 4: function(4, __VA_ARGS__); break;      \
    case 5: function(5, __VA_ARGS__); break;      \
    case 6: function(6, __VA_ARGS__); break;      \
    case 7: function(7, __VA_ARGS__); break;      \
    default: function(8, __VA_ARGS__);            \
    }
#define TRIANGLE(width) ((width) * ((width) + 1) / 2)
/* The number of values of an unknown, and a loop over the offsets of the parts in use. */
#define VALUES (is_block ? LANES * count : LANES)
#define EACH_PART(at) for (long at = 0; at < (is_block ? LANES * count : count); at += IN_PART)
/* Entry e of l, for the part at an offset. With fewer than eight matrices, the spare lanes get the
   values of the next entries. They do no harm, since those lanes of x are zero. */
#define ENTRY(l, e, at) entry(is_block, (l) + (e) * count, at)
INLINE Part entry(int is_block, const double *values, unsigned long at) {
    if (is_block) return SPLAT(values[at / LANES]);
    return AT(values + at);
}

/* Subtracts a rectangle l of `height` rows times y from those rows of x, or from their `slots`. */
INLINE void scatter(int width, int is_block, long count, const double *l, int height,
                    const int *rows, const int *slots, const double *y, double *x) {
    for (int top = 0; top < height; top += CHUNK) {
        const int bottom = top + CHUNK < height ? top + CHUNK : height;
        EACH_PART(at) {
            Part known[LANES];
            for (int k = 0; k < width; k++) known[k] = AT(y + k * VALUES + at);
            for (long r = top; r < bottom; r++) {
                double *target = x + (slots ? slots[rows[r]] : rows[r]) * VALUES + at;
                const double *row = l + r * width * count;
                Part sum = AT(target);
                for (int k = 0; k < width; k++) {
                    if (!is_block) FETCH(row + k * count, AHEAD);
                    sum -= ENTRY(row, k, at) * known[k];
                }
                if (is_block) FETCH(row + at / LANES * width, 8 * CHUNK * width * count);
                AT(target) = sum;
            }
        }
    }
}

/* The transpose: subtracts l' times those rows of x from y. It runs backwards through memory. */
INLINE void gather(int width, int is_block, long count, const double *l, int height,
                   const int *rows, const double *x, double *y) {
    for (int bottom = height; bottom > 0; bottom -= CHUNK) {
        const int top = bottom > CHUNK ? bottom - CHUNK : 0;
        EACH_PART(at) {
            Part sums[LANES];
            for (int k = 0; k < width; k++) sums[k] = AT(y + k * VALUES + at);
            for (long r = bottom - 1; r >= top; r--) {
                const Part known = AT(x + rows[r] * VALUES + at);
                const double *row = l + r * width * count;
                for (int k = width - 1; k >= 0; k--) {
                    if (!is_block) FETCH(row + k * count, -AHEAD);
                    sums[k] -= ENTRY(row, k, at) * known;
                }
                if (is_block) FETCH(row + at / LANES * width, -8 * CHUNK * width * count);
            }
            for (int k = 0; k < width; k++) AT(y + k * VALUES + at) = sums[k];
        }
    }
}

/* A supernode's step of the forward substitution with L. Its own unknowns are y. */
INLINE void forward(int width, int is_block, long count, const double *l, int height,
                    const int *rows, double *y, double *x) {
    EACH_PART(at) {
        Part solved[LANES];
        for (int r = 0; r < width; r++) {
            solved[r] = AT(y + r * VALUES + at);
            for (int k = 0; k < r; k++) solved[r] -= ENTRY(l, TRIANGLE(r) + k, at) * solved[k];
            AT(y + r * VALUES + at) = solved[r];
        }
    }
    scatter(width, is_block, count, l + TRIANGLE(width) * count, height, rows, NULL, y, x);
}

/* A supernode's step of the backward substitution with D L'. */
INLINE void backward(int width, int is_block, long count, const double *l, int height,
                     const int *rows, double *y, double *x) {
    EACH_PART(at) {
        for (int k = 0; k < width; k++) AT(y + k * VALUES + at) *= ENTRY(l, TRIANGLE(k) + k, at);
    }
    gather(width, is_block, count, l + TRIANGLE(width) * count, height, rows, x, y);
    EACH_PART(at) {
        Part solved[LANES];
        for (int k = width - 1; k >= 0; k--) {
            solved[k] = AT(y + k * VALUES + at);
            for (int r = width - 1; r > k; r--)
                solved[k] -= ENTRY(l, TRIANGLE(r) + k, at) * solved[r];
            AT(y + k * VALUES + at) = solved[k];
        }
    }
}

/* `forward` for one matrix and one load. Two partial sums halve the wait for each row's result. */
INLINE void forward_plain(int width, const double *l, int height, const int *rows, double *y,
                          double *x) {
    double solved[LANES];
    for (int r = 0; r < width; r++) {
        solved[r] = y[r];
        for (int k = 0; k < r; k++) solved[r] -= l[TRIANGLE(r) + k] * solved[k];
        y[r] = solved[r];
    }
    l += TRIANGLE(width);
    for (int r = 0; r < height; r++, l += width) {
        double sums[2] = {l[0] * solved[0], width > 1 ? l[1] * solved[1] : 0};
        for (int k = 2; k < width; k++) sums[k % 2] += l[k] * solved[k];
        FETCH(l, AHEAD);
        x[rows[r]] -= sums[0] + sums[1];
    }
}

/* `backward` for one matrix and one load. The lanes hold a row's entries, and the spare lanes are
   never read. */
INLINE void backward_plain(int width, const double *l, int height, const int *rows, double *y,
                           const double *x) {
    Part sums[PARTS] = {{0}};
    for (long r = height - 1; r >= 0; r--) {
        const double *row = l + TRIANGLE(width) + r * width;
        FETCH(row, -AHEAD);
        for (int at = 0; at < width; at += IN_PART) sums[at / IN_PART] += AT(row + at) * x[rows[r]];
    }
    double solved[LANES];
    for (int k = width - 1; k >= 0; k--) {
        solved[k] = y[k] * l[TRIANGLE(k) + k] - sums[k / IN_PART][k % IN_PART];
        for (int r = width - 1; r > k; r--) solved[k] -= l[TRIANGLE(r) + k] * solved[r];
        y[k] = solved[k];
    }
}

#define WIDTH(node) (t->first[(node) + 1] - t->first[node])
#define HEIGHT(node) (int)(t->row_start[(node) + 1] - t->row_start[node])
#define ROWS(node) (t->rows + t->row_start[node])
#define ENTRIES(node) (f->l + t->entry_start[node] * count)

/* Overwrites right-hand sides x with the solutions. */
INLINE void substitute(const Factors *factors, int is_block, double *x) {
    const Factors own_factors = *factors, *f = &own_factors; /* copies, which x cannot alias */
    const Structure own_structure = *f->structure, *t = &own_structure;
    const long count = f->count;
    for (int node = 0; node < t->supernodes; node++) {
        WITH_CONSTANT_WIDTH(WIDTH(node), forward, is_block, count, ENTRIES(node), HEIGHT(node),
                            ROWS(node), x + t->first[node] * VALUES, x)
    }
    for (int node = t->supernodes - 1; node >= 0; node--) {
        WITH_CONSTANT_WIDTH(WIDTH(node), backward, is_block, count, ENTRIES(node), HEIGHT(node),
                            ROWS(node), x + t->first[node] * VALUES, x)
    }
}

/* The same for one matrix and one load. */
static void substitute_plain(const Factors *f, double *x) {
    const Structure *t = f->structure;
    const long count = 1;
    for (int node = 0; node < t->supernodes; node++) {
        WITH_CONSTANT_WIDTH(WIDTH(node), forward_plain, ENTRIES(node), HEIGHT(node), ROWS(node),
                            x + t->first[node], x)
    }
    for (int node = t->supernodes - 1; node >= 0; node--) {
        WITH_CONSTANT_WIDTH(WIDTH(node), backward_plain, ENTRIES(node), HEIGHT(node), ROWS(node),
                            x + t->first[node], x)
    }
}

/* ---- The left-looking supernodal factorisation (Ng and Peyton, SIAM J. Sci. Comput., 1993). The
   supernode at hand is a dense panel, with the values [row][matrix][column]. `slots` maps the rows
   of L to those of the panel. */

/* Fills the panel with a supernode's columns of the matrices. */
static void load_panel(const Factors *f, int node, int *slots, double *panel) {
    const Structure *t = f->structure;
    const int first = t->first[node], width = WIDTH(node), height = HEIGHT(node);
    const long count = f->count;
    for (int r = 0; r < width; r++) slots[first + r] = r;
    for (int r = 0; r < height; r++) slots[ROWS(node)[r]] = width + r;
    memset(panel, 0, (width + height) * count * LANES * sizeof *panel);
    for (int j = first; j < first + width; j++) {
        EACH_ENTRY(t, j, k, i) {
            for (int p = 0; p < count && i >= j; p++)
                panel[(slots[i] * count + p) * LANES + j - first] =
                    f->a[p] * t->s[k] + f->b[p] * t->m[k];
        }
    }
}

/* Subtracts an earlier supernode's contribution from the panel of `node`. Its rows before `done`
   lie above the panel. Returns the number of its rows up to the panel's last column. */
static int update_panel(const Factors *f, int node, int earlier, int done, const double *pivots,
                        const int *slots, double *panel) {
    const Structure *t = f->structure;
    const long count = f->count;
    const int width = WIDTH(earlier), height = HEIGHT(earlier) - done, *rows = ROWS(earlier) + done;
    const double *l = ENTRIES(earlier) + (TRIANGLE(width) + (long)done * width) * count;
    const double *d = pivots + t->first[earlier] * count;
    double scaled[LANES * LANES * LANES] __attribute__((aligned(64))); /* D L', as a panel */
    for (int e = 0; e < width * count * LANES; e += IN_PART) AT(scaled + e) = (Part){0};
    int r = 0;
    for (; r < height && rows[r] < t->first[node + 1]; r++) {
        double *column = scaled + rows[r] - t->first[node];
        for (int e = 0; e < width * count; e++) column[e * LANES] = d[e] * l[r * width * count + e];
    }
    WITH_CONSTANT_WIDTH(width, scatter, 1, count, l, height, rows, slots, scaled, panel)
    return done + r;
}

/* Factorises the panel, and stores the supernode. Returns 0 if a pivot is zero or not finite. */
static int finish_panel(const Factors *f, int node, const double *panel, double *pivots) {
    const Structure *t = f->structure;
    const long count = f->count;
    const int width = WIDTH(node), height = HEIGHT(node);
    double *l = ENTRIES(node);
    /* With a lane for each matrix: the rows of L D in the diagonal block, 1/D, and one row of L. */
    double scaled[LANES][LANES][LANES], inverses[LANES][LANES] = {{0}}, row[LANES][LANES];
    for (int r = 0; r < width + height; r++) {
        for (int k = 0; k < width && k <= r; k++, l += count) {
            double value[LANES] = {0};
            for (int p = 0; p < count; p++) value[p] = panel[(r * count + p) * LANES + k];
            for (int at = 0; at < LANES; at += IN_PART) {
                Part sum = AT(value + at);
                for (int j = 0; j < k; j++) sum -= AT(row[j] + at) * AT(scaled[k][j] + at);
                if (r < width) AT(scaled[r][k] + at) = sum;
                AT(row[k] + at) = sum * AT(inverses[k] + at);
            }
            for (int p = 0; p < count && k < r; p++)
                l[p] = fabs(row[k][p]) < NEGLIGIBLE ? 0 : row[k][p];
            for (int p = 0; p < count && k == r; p++) {
                pivots[(t->first[node] + k) * count + p] = scaled[k][k][p];
                l[p] = inverses[k][p] = 1 / scaled[k][k][p];
                if (!isfinite(l[p]) || l[p] == 0) return 0;
            }
        }
    }
    return 1;
}

/* Computes L and D, and returns whether that succeeded. Each finished supernode waits in a linked
   list, which belongs to the next supernode that it updates. `work` has 4n entries. */
int factorise(const Factors *f, double *pivots, double *panel, int *work) {
    const Structure *t = f->structure;
    int *slots = work, *head = slots + t->n, *next = head + t->n, *done = next + t->n;
    for (int node = 0; node < t->supernodes; node++) head[node] = -1, done[node] = 0;
#define ENQUEUE(node)                                              \
    if (done[node] < HEIGHT(node)) {                               \
        int *list = head + t->supernode[ROWS(node)[done[node]]];   \
        next[node] = *list, *list = node;                          \
    }
    for (int node = 0; node < t->supernodes; node++) {
        load_panel(f, node, slots, panel);
        while (head[node] >= 0) {
            const int earlier = head[node];
            head[node] = next[earlier];
            done[earlier] = update_panel(f, node, earlier, done[earlier], pivots, slots, panel);
            ENQUEUE(earlier)
        }
        if (!finish_panel(f, node, panel, pivots)) return 0;
        ENQUEUE(node)
    }
    return 1;
}

/* ---- Solves. Loads and results are rows of n values, in the matrices' own numbering. */

/* Solves with each matrix p, whose load is the sum over j of load_weights[j][p] loads[j]. Then adds
   the sum over p of result_weights[j][p] x_p to each results[j]. */
void solve(const Factors *f, int num_loads, const double *loads, const double *load_weights,
           int num_results, const double *result_weights, double *results, double *x) {
    const long n = f->structure->n, count = f->count;
    const int *order = f->structure->order, *position = f->structure->position, is_block = 0;
    double weights[LANES] = {0};
    if (!num_loads) return;
    if (count == 1) {
        memset(x, 0, n * sizeof *x);
        for (int j = 0; j < num_loads; j++)
            for (long i = 0; i < n; i++) x[i] += load_weights[j] * loads[j * n + order[i]];
        substitute_plain(f, x);
        for (int j = 0; j < num_results; j++)
            for (long i = 0; i < n; i++) results[j * n + i] += result_weights[j] * x[position[i]];
        return;
    }
    for (int j = 0; j < num_loads; j++, loads += n) {
        memcpy(weights, load_weights + j * count, count * sizeof *weights);
        EACH_PART(at) {
            const Part weight = AT(weights + at);
            for (long i = 0; i < n; i++) {
                double *target = x + LANES * i + at;
                AT(target) = j ? AT(target) + weight * loads[order[i]] : weight * loads[order[i]];
            }
        }
    }
    substitute(f, is_block, x);
    for (int j = 0; j < num_results; j++, results += n) {
        memcpy(weights, result_weights + j * count, count * sizeof *weights);
        for (long i = 0; i < n; i++) {
            Part terms = {0};
            EACH_PART(at) terms += AT(weights + at) * AT(x + LANES * (long)position[i] + at);
            double sum = terms[0];
            for (int lane = 1; lane < IN_PART; lane++) sum += terms[lane];
            results[i] += sum;
        }
    }
}

/* Solves with each matrix for each of up to eight loads. */
void solve_block(const Factors *f, int num_loads, const double *loads, double *x) {
    const long n = f->structure->n, count = f->count;
    const int *position = f->structure->position, is_block = 1;
    double values[LANES] = {0};
    for (long i = 0; i < n; i++) {
        for (int j = 0; j < num_loads; j++) values[j] = loads[j * n + i];
        EACH_PART(at) AT(x + position[i] * VALUES + at) = AT(values + at % LANES);
    }
    substitute(f, is_block, x);
}

/* Adds the sum over p of weights[p] x_p to the result of each load, after `solve_block`. */
void add_block(const Factors *f, int num_loads, const double *weights, const double *x,
               double *results) {
    const long n = f->structure->n, count = f->count;
    const int *position = f->structure->position, is_block = 1;
    for (long i = 0; i < n; i++) {
        double sums[LANES] = {0};
        EACH_PART(at)
            AT(sums + at % LANES) += weights[at / LANES] * AT(x + position[i] * VALUES + at);
        for (int j = 0; j < num_loads; j++) results[j * n + i] += sums[j];
    }
}

/* ---- Products with S and M, which read neither L nor D. */

INLINE void measure_as(int is_block, const Factors *f, int num_loads, const double *loads,
                       const double *x, const double *row_weights, double *squares) {
    const Structure own = *f->structure, *t = &own;
    const long n = t->n, count = f->count;
    /* For plain numbers, the spare lanes get the next unknowns, and are never read. */
    const long values = !is_block && count == 1 ? 1 : VALUES;
    double load[LANES] = {0};
    Part sums[LANES * PARTS][3];
    EACH_PART(at) for (int q = 0; q < 3; q++) sums[at / IN_PART][q] = (Part){0};
    for (long i = 0; i < n; i++) {
        for (int j = 0; j < num_loads && is_block; j++) load[j] = loads[j * n + i];
        EACH_PART(at) {
            Part of_s = {0}, of_m = {0}, *sum = sums[at / IN_PART];
            for (int k = t->start[i]; k < t->start[i + 1]; k++) {
                const Part value = AT(x + t->position[t->column[k]] * values + at);
                of_s += t->s[k] * value;
                of_m += t->m[k] * value;
            }
            const Part product = ENTRY(f->a, 0, at) * of_s + ENTRY(f->b, 0, at) * of_m;
            Part rhs = SPLAT(loads[i]);
            if (is_block) rhs = AT(load + at % LANES);
            const Part residual = (product - rhs) * row_weights[i];
            const Part value = AT(x + t->position[i] * values + at);
            sum[0] += residual * residual;
            sum[1] += row_weights[n + i] * (value * value);
            sum[2] += row_weights[2 * n + i] * (value * value);
        }
    }
    for (int j = 0; j < num_loads; j++) {
        for (int p = 0; p < count; p++) {
            const int at = is_block ? p * LANES + j : p;
            for (int q = 0; q < 3; q++) *squares++ = sums[at / IN_PART][q][at % IN_PART];
        }
    }
}

/* Writes three sums over the rows for each load and matrix into `squares`. With the three rows u, v
   and w of `row_weights`, and the residual r = a (S x) + b (M x) - load, their terms are (u r)^2,
   v x^2 and w x^2. */
void measure(const Factors *f, int is_block, int num_loads, const double *loads, const double *x,
             const double *row_weights, double *squares) {
    if (is_block) measure_as(1, f, num_loads, loads, x, row_weights, squares);
    else measure_as(0, f, 1, loads, x, row_weights, squares);
}

/* y = a (S x) + b (M x), for each of `count` rows x. */
void multiply(const Structure *t, double a, double b, int count, const double *x, double *y) {
    for (int j = 0; j < count; j++, x += t->n, y += t->n) {
        for (int i = 0; i < t->n; i++) {
            double of_s = 0, of_m = 0;
            for (int k = t->start[i]; k < t->start[i + 1]; k++) {
                of_s += t->s[k] * x[t->column[k]];
                of_m += t->m[k] * x[t->column[k]];
            }
            y[i] = a * of_s + b * of_m;
        }
    }
}
