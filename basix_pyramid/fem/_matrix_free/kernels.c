/* The inner loops of the matrix-free solver. Compiled once for each REAL, float and double.
 *
 * Each SIMD lane works on a cell of its own, so a Row holds one number of LANES cells. What is
 * done to the rows is data, a list of small dense matrix products (see panels.py). One build
 * therefore serves all cell types, families and degrees, sum-factorised or not.
 */
#include <stddef.h>
#include <stdint.h>

#if defined(__AVX512F__)
#define VECTOR_BYTES 64
#elif defined(__AVX__)
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16
#endif

#define BATCH 32
#define PANEL_ROWS 6
#define MOST_COUPLED 128

/* A diagonal block of G. All arrays with data of cells are in batches of BATCH cells. */
typedef struct
{
  int size;             /* it is a matrix of size x size at each point */
  int count;            /* the number of points, whose rows follow one another */
  const int32_t *rows;  /* [size]: the rows of the first point */
  const int32_t *slots; /* [size][size]: which of the stored entries each entry is */
  int points, entries;  /* 1 point if G is the same at all points of a cell */
  const REAL *G;        /* [batch][point][entry][BATCH] */
  const REAL *scale;    /* [batch][point][BATCH]: a further factor, or NULL */
} Coupling;

/* y += B^T G B x on some cells. */
typedef struct
{
  int batches;
  const int32_t *cells;  /* [batch][BATCH]: rows of the DOF tables; the padding is -1 */
  int inputs, outputs;   /* DOFs of a cell, in x and in y */
  const int32_t *input_dofs, *output_dofs;  /* [cell][DOF] */
  const int8_t *input_signs, *output_signs; /* [cell][DOF], or NULL */
  int components, rows;  /* each component of a DOF has so many rows of its own */
  int output_row;        /* x goes to the first rows, and y comes from these */
  const int32_t *forward, *backward; /* the panels of B and of B^T */
  const REAL *entries;   /* their entries */
  const int64_t *shifts; /* [batch]: where in `entries` the batch's own begin, or NULL */
  int coupling_count;
  const Coupling *couplings;
  void *work;            /* room for all rows, aligned to 64 bytes */
} Sweep;

#define INLINE static inline __attribute__((always_inline))

typedef REAL Vector __attribute__((vector_size(VECTOR_BYTES), may_alias));
typedef REAL Unaligned __attribute__((vector_size(VECTOR_BYTES), may_alias, aligned(4)));
typedef Vector Row[2];
enum { HALF = VECTOR_BYTES / sizeof(REAL), LANES = 2 * HALF };

/* With a constant number of rows, the 2 x 6 sums stay in registers. */
INLINE void multiply(const int rows, int columns, int adds, const int32_t *to, const int32_t *from,
                     const REAL *entry, Row *work)
{
  Vector sum[PANEL_ROWS][2];
  for (int i = 0; i < rows; i++)
    for (int h = 0; h < 2; h++)
      sum[i][h] = adds ? work[to[i]][h] : (Vector){0};
  for (int j = 0; j < columns; j++, entry += rows)
  {
    const Vector low = work[from[j]][0], high = work[from[j]][1];
    for (int i = 0; i < rows; i++)
    {
      sum[i][0] += entry[i] * low;
      sum[i][1] += entry[i] * high;
    }
  }
  for (int i = 0; i < rows; i++)
    for (int h = 0; h < 2; h++)
      work[to[i]][h] = sum[i][h];
}

/* A panel is: rows, columns, whether it adds, its first entry, its target rows, its source rows. */
static void run(const int32_t *p, const REAL *entries, Row *work)
{
  for (; p[0]; p += 4 + p[0] + p[1])
    switch (p[0])
    {
#define CASE(n) case n: multiply(n, p[1], p[2], p + 4, p + 4 + n, entries + p[3], work); break;
      CASE(1) CASE(2) CASE(3) CASE(4) CASE(5) CASE(6)
    }
}

static inline Vector load(const REAL *array, size_t row, int lane)
{
  return *(const Unaligned *)(array + row * BATCH + lane);
}

INLINE void couple(const int n, const Coupling *c, size_t batch, int lane, Row *restrict work)
{
  const int32_t *restrict rows = c->rows, *restrict slots = c->slots;
  const REAL *G = c->G + batch * c->points * c->entries * BATCH, *scale = c->scale;
  const int step = c->points > 1 ? c->entries * BATCH : 0, count = c->count;
  for (int q = 0; q < count; q++, G += step)
    for (int h = 0; h < 2; h++)
    {
      Vector u[MOST_COUPLED];
      for (int j = 0; j < n; j++)
        u[j] = work[rows[j] + q][h];
      for (int j = 0; scale && j < n; j++)
        u[j] *= load(scale, batch * count + q, lane + h * HALF);
      for (int i = 0; i < n; i++)
      {
        Vector sum = load(G, slots[n * i], lane + h * HALF) * u[0];
        for (int j = 1; j < n; j++)
          sum += load(G, slots[n * i + j], lane + h * HALF) * u[j];
        work[rows[i] + q][h] = sum;
      }
    }
}

/* The sizes of a value, and of the gradients of a scalar and of a vector, get unrolled loops. */
static void apply(const Coupling *c, size_t batch, int lane, Row *work)
{
  switch (c->size)
  {
  case 1: couple(1, c, batch, lane, work); break;
  case 3: couple(3, c, batch, lane, work); break;
  case 9: couple(9, c, batch, lane, work); break;
  default: couple(c->size, c, batch, lane, work);
  }
}

/* Four cells at a time: one store in place of four makes this twice as fast. */
INLINE void gather(int n, const int stride, const int32_t *cells, const int32_t *dofs,
                   const int8_t *signs, const REAL *restrict x, REAL *restrict lanes)
{
  typedef REAL Four __attribute__((vector_size(4 * sizeof(REAL)), may_alias));
  typedef int32_t Signs __attribute__((vector_size(16)));
  size_t at[4];
  for (int l = 0; l < 4; l++)
    at[l] = (size_t)(cells[l] < 0 ? 0 : cells[l]) * n;
#define FOUR(value) {value(at[0] + i), value(at[1] + i), value(at[2] + i), value(at[3] + i)}
#define VALUE(k) x[(size_t)stride * dofs[k]]
#define SIGN(k) signs[k]
  if (signs)
    for (int i = 0; i < n; i++)
      *(Four *)(lanes + i * LANES) =
          (Four)FOUR(VALUE) * __builtin_convertvector((Signs)FOUR(SIGN), Four);
  else
#pragma GCC unroll 2
    for (int i = 0; i < n; i++)
      *(Four *)(lanes + i * LANES) = (Four)FOUR(VALUE);
}

INLINE void scatter(int n, const int stride, const int32_t *dofs, const int8_t *signs,
                    const REAL *restrict lane, REAL *restrict y)
{
  if (signs)
#pragma GCC unroll 4
    for (int i = 0; i < n; i++)
      y[(size_t)stride * dofs[i]] += signs[i] * lane[i * LANES];
  else
#pragma GCC unroll 4
    for (int i = 0; i < n; i++)
      y[(size_t)stride * dofs[i]] += lane[i * LANES];
}

INLINE void sweep_lanes(const int components, const Sweep *s, size_t batch, int lane, const REAL *x,
                        REAL *y)
{
  const int32_t *cells = s->cells + batch * BATCH + lane;
  const REAL *entries = s->entries + (s->shifts ? s->shifts[batch] : 0);
  for (int c = 0; c < components; c++)
  {
    Row *work = (Row *)s->work + c * s->rows;
    for (int l = 0; l < LANES; l += 4)
      gather(s->inputs, components, cells + l, s->input_dofs, s->input_signs, x + c,
             (REAL *)work + l);
    run(s->forward, entries, work);
  }
  for (int k = 0; k < s->coupling_count; k++)
    apply(s->couplings + k, batch, lane, s->work);
  for (int c = 0; c < components; c++)
  {
    Row *work = (Row *)s->work + c * s->rows;
    run(s->backward, entries, work);
    for (int l = 0; l < LANES && cells[l] >= 0; l++)
    {
      const size_t at = (size_t)cells[l] * s->outputs;
      scatter(s->outputs, components, s->output_dofs + at,
              s->output_signs ? s->output_signs + at : NULL, (REAL *)(work + s->output_row) + l,
              y + c);
    }
  }
}

void sweep(int count, const Sweep *sweeps, const REAL *x, REAL *y)
{
  for (const Sweep *s = sweeps; s < sweeps + count; s++)
    for (size_t batch = 0; batch < (size_t)s->batches; batch++)
      for (int lane = 0; lane < BATCH && s->cells[batch * BATCH + lane] >= 0; lane += LANES)
        if (s->components == 1)
          sweep_lanes(1, s, batch, lane, x, y);
        else
          sweep_lanes(s->components, s, batch, lane, x, y);
}
