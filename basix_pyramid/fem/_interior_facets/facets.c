/* The inner loops of an integral over interior facets.
 *
 * Each cell sees its facet in one of a few views, and a table has the basis functions at the
 * facet's points for each view. Arrays of values at points have the facets as their last axis.
 */
#include <stdint.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))

/* Four points at a time. The table of `combine` is padded to a multiple of that. */
typedef double Four __attribute__((vector_size(32), aligned(8)));

INLINE void store(const Four *four, int64_t q, int points, int64_t facets, double *values)
{
  for (int k = 0; k < 4 && q + k < points; k++)
    values[(q + k) * facets] = (*four)[k];
}

/* values[q][f] = the sum of dofs[f][i] table[views[f]][q / 4][i][q % 4]. */
void combine(int facets, int size, int points, const double *table, const int32_t *views,
             const double *dofs, double *restrict values)
{
  const int64_t length = (points + 3) / 4 * size;
  for (int64_t f = 0; f < facets; f++) {
    const Four *basis = (const Four *)table + views[f] * length;
    for (int q = 0; q < points; q += 4, basis += size) {
      Four sum = {0};
      for (int i = 0; i < size; i++)
        sum += dofs[f * size + i] * basis[i];
      store(&sum, q, points, facets, values + f);
    }
  }
}

/* values[k][q][f] = the nine cofactors of the Jacobian, and then its determinant.
 * The table is that of `combine` for the three derivatives, with their axis after the node's.
 */
void cofactors(int facets, int size, int points, const double *table, const int32_t *views,
               const double *nodes, double *restrict values)
{
  const int64_t length = (points + 3) / 4 * size * 3, plane = (int64_t)points * facets;
  for (int64_t f = 0; f < facets; f++) {
    const Four *basis = (const Four *)table + views[f] * length;
    const double *x = nodes + f * size * 3;
    for (int q = 0; q < points; q += 4, basis += size * 3) {
      Four J[3][3] = {0}, C[10];
      for (int n = 1; n < size; n++)
        for (int i = 0; i < 3; i++)
          for (int j = 0; j < 3; j++)
            J[i][j] += (x[3 * n + i] - x[i]) * basis[3 * n + j];
      for (int i = 0; i < 3; i++)
        for (int j = 0; j < 3; j++)
          C[3 * i + j] = J[(i + 1) % 3][(j + 1) % 3] * J[(i + 2) % 3][(j + 2) % 3] -
                         J[(i + 1) % 3][(j + 2) % 3] * J[(i + 2) % 3][(j + 1) % 3];
      C[9] = J[0][0] * C[0] + J[0][1] * C[1] + J[0][2] * C[2];
      for (int k = 0; k < 10; k++)
        store(C + k, q, points, facets, values + k * plane + f);
    }
  }
}

/* A derivative of one component of a test or trial function, on one side. */
typedef struct {
  int64_t table;  /* Where its table[view][q][i] starts among all tables. */
  int64_t size;   /* Its number of basis functions. */
  int64_t first;  /* Function i is row, or column, first + i stride of a facet's tensor. */
  int64_t stride;
  int64_t side;
} Basis;

typedef struct {
  Basis test, trial;
} Term;

typedef struct {
  int64_t facets, points, rows, columns, count;
  int64_t step; /* From one point to the next in `factors`: 0 if they are the same at all. */
  const Term *terms;
  const double *tables, *weights, *factors;
  const int32_t *views;
  double *tensors;
} Job;

INLINE const double *at(const Job *job, const Basis *basis, int64_t f)
{
  const int64_t view = job->views[basis->side * job->facets + f];
  return job->tables + basis->table + view * job->points * basis->size;
}

/* Fill the tile of each tensor that the terms from `first` to `end` share. */
INLINE void tile_of(const Job *job, int first, int end, int m, int n)
{
  const Term *terms = job->terms;
  const Basis test = terms[first].test, trial = terms[first].trial;
  const int points = job->points;
  const int64_t length = job->step ? points * job->facets : job->facets;
  double weighted[points][n], row[n];
  for (int64_t f = 0; f < job->facets; f++) {
    double *tile = job->tensors + (f * job->rows + test.first) * job->columns + trial.first;
    for (int t = first; t < end;) {
      const Basis *shared = &terms[t].test;
      memset(weighted, 0, sizeof weighted);
      for (; t < end && terms[t].test.table == shared->table; t++) {
        const double *basis = at(job, &terms[t].trial, f);
        for (int q = 0; q < points; q++) {
          const double factor = job->weights[q] * job->factors[t * length + q * job->step + f];
          for (int j = 0; j < n; j++)
            weighted[q][j] += factor * basis[q * n + j];
        }
      }
      const double *basis = at(job, shared, f);
      for (int i = 0; i < m; i++) {
        int is_zero = 1; /* Most functions vanish on a given facet. */
        for (int q = 0; q < points && is_zero; q++)
          is_zero = basis[q * m + i] == 0;
        if (is_zero)
          continue;
        for (int j = 0; j < n; j++)
          row[j] = 0;
        for (int q = 0; q < points; q++)
          for (int j = 0; j < n; j++)
            row[j] += basis[q * m + i] * weighted[q][j];
        for (int j = 0; j < n; j++)
          tile[i * test.stride * job->columns + j * trial.stride] += row[j];
      }
    }
  }
}

/* The same for a form without a trial function, whose tile is one row. */
INLINE void row_of(const Job *job, int first, int end, int n)
{
  const Basis basis = job->terms[first].trial;
  const int64_t length = job->step ? job->points * job->facets : job->facets;
  for (int64_t f = 0; f < job->facets; f++) {
    double row[n];
    for (int j = 0; j < n; j++)
      row[j] = 0;
    for (int t = first; t < end; t++) {
      const double *table = at(job, &job->terms[t].trial, f);
      for (int q = 0; q < job->points; q++) {
        const double factor = job->weights[q] * job->factors[t * length + q * job->step + f];
        for (int j = 0; j < n; j++)
          row[j] += factor * table[q * n + j];
      }
    }
    for (int j = 0; j < n; j++)
      job->tensors[f * job->columns + basis.first + j * basis.stride] = row[j];
  }
}

INLINE void fill(const Job *job, int first, int end, int n)
{
  if (job->rows == 1)
    row_of(job, first, end, n);
  else
    tile_of(job, first, end, job->terms[first].test.size, n);
}

/* Add to tensors[f] the sum over terms t and points q of weights[q] factors[t][q][f] test trial.
 * The terms are sorted by their first row, their first column, and their test function.
 */
void integrate(int facets, int points, int varies, int rows, int columns, int count,
               const int64_t *table_of_terms, const double *tables, const double *weights,
               const int32_t *views, const double *factors, double *tensors)
{
  const Term *terms = (const Term *)table_of_terms;
  const Job job = {facets, points, rows, columns, count, varies ? facets : 0,
                   terms, tables, weights, factors, views, tensors};
  for (int first = 0, end = 0; first < count; first = end) {
    const Basis test = terms[first].test, trial = terms[first].trial;
    while (end < count && terms[end].test.first == test.first &&
           terms[end].trial.first == trial.first)
      end++;
    switch (trial.size) { /* Short loops gain much from constant bounds. */
    case 1: fill(&job, first, end, 1); break;
    case 4: fill(&job, first, end, 4); break;
    case 8: fill(&job, first, end, 8); break;
    case 10: fill(&job, first, end, 10); break;
    case 20: fill(&job, first, end, 20); break;
    default: fill(&job, first, end, trial.size);
    }
  }
}
