/* The loops of multigrid that NumPy cannot do, or not in one pass. Compiled once for each REAL. */
#include <math.h>
#include <stddef.h>
#include <stdint.h>

/* ---- chebyshev.py ---- */

/* A step on Jacobi's method. It clears Ax for the next product. */
void jacobi_step(int64_t n, const REAL *restrict inverse_diagonal, const REAL *restrict b,
                 REAL *restrict Ax, REAL *restrict step, REAL *restrict x, REAL old, REAL new)
{
  for (int64_t i = 0; i < n; i++)
  {
    step[i] = old * step[i] + new * inverse_diagonal[i] * (b[i] - Ax[i]);
    x[i] += step[i];
    Ax[i] = 0;
  }
}

/* A step with any preconditioned residual z, which it clears. */
void general_step(int64_t n, REAL *restrict z, REAL *restrict step, REAL *restrict x, REAL old,
                  REAL new)
{
  for (int64_t i = 0; i < n; i++)
  {
    step[i] = old * step[i] + new * z[i];
    x[i] += step[i];
    z[i] = 0;
  }
}

/* ---- thin.py ---- */

/* For each cell: a bit for each edge that is `ratio` times shorter than its longest, that ratio for
 * its shortest, and how flat the tetrahedron of four of its corners is for the lengths of its edges.
 * That is the product of the shortest three that span it, over its determinant. */
void measure_cells(int64_t cells, int width, const int32_t *nodes, const double *x, int edges,
                   const int32_t *ends, const int32_t *corners, double ratio, int32_t *shorts,
                   double *aspects, double *flatness)
{
#define POINT(k) (x + 3 * (size_t)nodes[k])
#define SQUARE(p, q) (pow(p[0] - q[0], 2) + pow(p[1] - q[1], 2) + pow(p[2] - q[2], 2))
  for (int64_t cell = 0; cell < cells; cell++, nodes += width)
  {
    double squares[12], low = INFINITY, high = 0;
    for (int e = 0; e < edges; e++)
    {
      squares[e] = SQUARE(POINT(ends[2 * e]), POINT(ends[2 * e + 1]));
      low = squares[e] < low ? squares[e] : low;
      high = squares[e] > high ? squares[e] : high;
    }
    shorts[cell] = 0;
    for (int e = 0; e < edges; e++)
      shorts[cell] |= (squares[e] * ratio * ratio < high) << e;
    aspects[cell] = sqrt(high / low);

    const double *p[4], *o = POINT(corners[0]);
    for (int k = 0; k < 4; k++)
      p[k] = POINT(corners[k]);
#define J(k, i) (p[k][(i) % 3] - o[(i) % 3])
    double det = 0, product = 1, nearest[4];
    for (int i = 0; i < 3; i++)
      det += J(1, i) * (J(2, i + 1) * J(3, i + 2) - J(2, i + 2) * J(3, i + 1));
    flatness[cell] = 0;
    if (high * high * high < ratio * ratio * det * det)
      continue;
    for (int k = 1; k < 4; k++)
      nearest[k] = SQUARE(o, p[k]);
    for (int step = 0; step < 3; step++) /* Prim's algorithm; a corner in the tree is infinite. */
    {
      int k = nearest[1] < nearest[2] ? 1 : 2;
      k = nearest[k] < nearest[3] ? k : 3;
      product *= nearest[k];
      nearest[k] = INFINITY;
      for (int l = 1; l < 4; l++)
        if (nearest[l] < INFINITY && SQUARE(p[k], p[l]) < nearest[l])
          nearest[l] = SQUARE(p[k], p[l]);
    }
    flatness[cell] = sqrt(product) / fabs(det);
  }
}

/* ---- blocks.py ---- */

/* List the rows of a change of basis E. Each comes from the first cell that has it, and clears its
 * flag in `wanted`. `local_*` is E on the reference cell. `counts` gets those of rows and entries. */
void list_extension(int64_t cells, int width, const int32_t *indices, const int8_t *signs,
                    const int64_t *local_starts, const int64_t *local_columns,
                    const double *local_weights, int8_t *wanted, int32_t *rows, int32_t *lengths,
                    int32_t *columns, REAL *weights, int64_t *counts)
{
  int64_t row = 0, entry = 0;
  for (int64_t at = 0; at < cells * width; at += width)
    for (int i = 0; i < width; i++)
      if (local_starts[i] < local_starts[i + 1] && wanted[indices[at + i]])
      {
        wanted[indices[at + i]] = 0;
        rows[row] = indices[at + i];
        lengths[row++] = local_starts[i + 1] - local_starts[i];
        for (int64_t k = local_starts[i]; k < local_starts[i + 1]; k++)
        {
          columns[entry] = indices[at + local_columns[k]];
          weights[entry++] = local_weights[k] * signs[at + i] * signs[at + local_columns[k]];
        }
      }
  counts[0] = row, counts[1] = entry;
}

/* x += E x. No row of E is also a column. */
void extend(int64_t count, const int32_t *rows, const int32_t *lengths, const int32_t *columns,
            const REAL *weights, REAL *x)
{
  for (int64_t i = 0; i < count; i++)
  {
    REAL sum = x[rows[i]];
    for (int k = 0; k < lengths[i]; k++)
      sum += *weights++ * x[*columns++];
    x[rows[i]] = sum;
  }
}

/* x += E^T x. */
void extend_transposed(int64_t count, const int32_t *rows, const int32_t *lengths,
                       const int32_t *columns, const REAL *weights, REAL *x)
{
  for (int64_t i = 0; i < count; i++)
  {
    const REAL value = x[rows[i]];
    for (int k = 0; k < lengths[i]; k++)
      x[*columns++] += *weights++ * value;
  }
}

/* ---- pieces.py ---- */

/* Label the connected pieces of a graph, breadth first. A piece ends where its front grows too wide.
 * `pieces` must be negative. */
void find_pieces(int32_t size, const int64_t *starts, const int32_t *indices, int widest,
                 int32_t *pieces, int32_t *queue)
{
  for (int32_t seed = 0; seed < size; seed++)
  {
    if (pieces[seed] >= 0)
      continue;
    int32_t head = 0, tail = 0;
    for (pieces[queue[tail++] = seed] = seed; head < tail && tail - head <= widest; head++)
      for (int64_t k = starts[queue[head]]; k < starts[queue[head] + 1]; k++)
        if (pieces[indices[k]] < 0)
          pieces[queue[tail++] = indices[k]] = seed;
  }
}

/* Eliminate, one after another, the rows whose remaining neighbours all neighbour each other, which
 * brings no fill. That takes all of a line. Returns how many there are in `order`. The other arrays
 * are room, and `state` must be zero. */
int32_t peel(int32_t size, const int64_t *starts, const int32_t *indices, int32_t *order,
             int32_t *stack, int32_t *marks, int8_t *state)
{
  enum { WAITING, TESTED, GONE };
#define REMAINING(k, row)                                  \
  for (int64_t k = starts[row]; k < starts[row + 1]; k++) \
    if (state[indices[k]] != GONE)
  int32_t count = 0, top = 0;
  for (int32_t row = size; row--;)
    stack[top++] = row, marks[row] = -1;
  while (top)
  {
    const int32_t row = stack[--top];
    int32_t degree = 0, is_clique = 1;
    REMAINING(k, row)
      marks[indices[k]] = row, degree++;
    REMAINING(k, row)
    {
      int32_t shared = 0;
      if (indices[k] == row)
        continue;
      REMAINING(l, indices[k])
        shared += marks[indices[l]] == row;
      if (!(is_clique = shared == degree))
        break;
    }
    state[row] = is_clique ? GONE : TESTED;
    if (!is_clique)
      continue;
    order[count++] = row;
    REMAINING(k, row)
      if (state[indices[k]] == TESTED)
        state[stack[top++] = indices[k]] = WAITING;
  }
  return count;
}

/* Return whether Cholesky's factor has at most so many entries, and takes at most so many
 * operations. That costs no more than those entries. The other arrays are room. */
int factor_fits(int32_t size, const int32_t *starts, const int32_t *indices, double entries,
                double operations, int32_t *parents, int32_t *marks, int32_t *heights)
{
  for (int32_t row = 0; row < size && entries >= 0 && operations >= 0; row++)
  {
    parents[row] = -1, marks[row] = row, heights[row] = 0;
    for (int32_t k = starts[row]; k < starts[row + 1]; k++)
      for (int32_t j = indices[k]; j < row && marks[j] != row; j = parents[j])
      {
        marks[j] = row, entries--, operations -= ++heights[j];
        parents[j] = parents[j] < 0 ? row : parents[j];
      }
  }
  return entries >= 0 && operations >= 0;
}

/* ---- aggregation.py ---- */

enum { UNASSIGNED = -2, LEFT_OUT = -1 };

/* Group the rows of a matrix, whose own columns start at `first`, along their strong connections,
 * and return the number of groups. `pulls` is room for a number for each row. */
int32_t aggregate(int32_t size, int64_t first, const int32_t *starts, const int32_t *indices,
                  const double *data, double threshold, int32_t *groups, double *pulls)
{
#define ENTRIES(row) for (int32_t k = starts[row]; k < starts[row + 1]; k++)
#define OTHER (indices[k] - first)
#define IS_NEIGHBOUR(row) (OTHER >= 0 && OTHER < size && OTHER != row)
#define IS_STRONG(row) (IS_NEIGHBOUR(row) && -data[k] >= threshold * pulls[row])
#define IS_MUTUAL(row) (IS_STRONG(row) && -data[k] >= threshold * pulls[OTHER])
  for (int32_t row = 0; row < size; row++)
  {
    double pull = 0, total = 0, diagonal = 0;
    ENTRIES(row)
    {
      pull = -data[k] > pull ? -data[k] : pull;
      total += data[k] < 0 ? -data[k] : 0;
      diagonal = OTHER == row ? data[k] : diagonal;
    }
    pulls[row] = pull;
    groups[row] = total > 0.1 * diagonal ? UNASSIGNED : LEFT_OUT; /* The smoother suffices. */
  }
  int32_t count = 0;
  for (int32_t row = 0; row < size; row++) /* A row whose neighbours are all free takes them. */
  {
    int free = groups[row] == UNASSIGNED, neighbours = 0;
    for (int32_t k = starts[row]; free && k < starts[row + 1]; k++)
      if (IS_MUTUAL(row))
        free = groups[OTHER] < 0, neighbours += groups[OTHER] == UNASSIGNED;
    if (!free || !neighbours)
      continue;
    ENTRIES(row)
      if (IS_MUTUAL(row) && groups[OTHER] == UNASSIGNED)
        groups[OTHER] = count;
    groups[row] = count++;
  }
  for (int32_t row = 0; row < size; row++) /* The others join the group that pulls them most. */
  {
    if (groups[row] != UNASSIGNED)
      continue;
    double best = 0;
    int32_t group = UNASSIGNED;
    ENTRIES(row)
      if (IS_STRONG(row) && groups[OTHER] >= 0 && -data[k] > best)
        best = -data[k], group = groups[OTHER];
    groups[row] = group == UNASSIGNED ? group : UNASSIGNED - 1 - group; /* Not yet to be joined. */
  }
  for (int32_t row = 0; row < size; row++)
    if (groups[row] < UNASSIGNED)
      groups[row] = UNASSIGNED - 1 - groups[row];
  for (int32_t row = 0; row < size; row++) /* What is left joins them, or makes a new group. */
  {
    if (groups[row] != UNASSIGNED)
      continue;
    double best = 0;
    int32_t partner = -1;
    ENTRIES(row)
      if (IS_STRONG(row) && groups[OTHER] != LEFT_OUT && -data[k] > best)
        best = -data[k], partner = OTHER;
    if (partner >= 0 && groups[partner] == UNASSIGNED)
      groups[partner] = count++;
    groups[row] = partner >= 0 ? groups[partner] : count++;
  }
  return count;
}

/* Write I - damping D^-1 F, where F has the strong entries of a matrix, and its row sums if those
 * are positive. `pulls` is as `aggregate` left it. */
void filtered_smoother(int32_t size, int64_t first, const int32_t *starts, const int32_t *indices,
                       const double *data, double threshold, const double *pulls, double damping,
                       int32_t *new_starts, int32_t *new_indices, double *new_data)
{
  int32_t end = new_starts[0] = 0;
  for (int32_t row = 0; row < size; row++)
  {
#define IS_KEPT (OTHER != row && data[k] < 0 && -data[k] >= threshold * pulls[row])
    double sum = 0, strong = 0;
    ENTRIES(row)
      sum += data[k], strong -= IS_KEPT ? data[k] : 0;
    const double factor = -damping / (strong + (sum > 0 ? sum : 0));
    ENTRIES(row)
      if (IS_KEPT || OTHER == row)
        new_indices[end] = indices[k], new_data[end++] = IS_KEPT ? factor * data[k] : 1 - damping;
    new_starts[row + 1] = end;
  }
}
