/* From the entries of cells to a symmetric sparse matrix. PETSc's own way, MatSetValuesCOO, spends
 * ten times as long on sorting them. */
#include <math.h>
#include <stdint.h>

/* List the entries (i, j) of some cells with row < column, and return how many there are. Left out
 * are those with a negative index, and those that are zero but for rounding. */
int64_t list_entries(int64_t cells, int width, const int32_t *indices, int pairs, const int32_t *i,
                     const int32_t *j, const double *values, const double *roots_of_diagonal,
                     int32_t *rows, int32_t *columns, double *entries)
{
  int64_t count = 0;
  for (int64_t cell = 0; cell < cells; cell++, indices += width, values += pairs)
    for (int k = 0; k < pairs; k++)
    {
      const int32_t a = indices[i[k]], b = indices[j[k]], low = a < b ? a : b, high = a < b ? b : a;
      if (low < 0)
        continue;
      rows[count] = low, columns[count] = high, entries[count] = values[k];
      count += !(fabs(values[k]) <= 1e-15 * roots_of_diagonal[a] * roots_of_diagonal[b]);
    }
  return count;
}

/* Sort such a list into rows, and add up the entries that share a place. `starts` must be zero.
 * `places` is room for a number for each row. */
void sum_entries(int32_t size, int64_t count, const int32_t *rows, const int32_t *columns,
                 const double *entries, int64_t *starts, int32_t *indices, double *data,
                 int64_t *places)
{
  for (int64_t k = 0; k < count; k++)
    starts[rows[k] + 1]++;
  for (int32_t row = 0; row < size; row++)
    starts[row + 1] += starts[row], places[row] = starts[row];
  for (int64_t k = 0; k < count; k++)
  {
    const int64_t at = places[rows[k]]++;
    indices[at] = columns[k], data[at] = entries[k];
  }
  for (int32_t row = 0; row < size; row++)
    places[row] = -1;
  int64_t end = 0, k = 0;
  for (int32_t row = 0; row < size; row++)
  {
    for (starts[row] = end; k < starts[row + 1]; k++)
      if (places[indices[k]] >= starts[row])
        data[places[indices[k]]] += data[k];
      else
        places[indices[k]] = end, indices[end] = indices[k], data[end++] = data[k];
  }
  starts[size] = end;
}

/* Join that upper triangle, its transpose and a diagonal, in sorted rows. `starts` must be zero. */
void mirror(int32_t size, const int64_t *upper_starts, const int32_t *upper_indices,
            const double *upper_data, const double *diagonal, int64_t *starts, int32_t *indices,
            double *data, int64_t *ends)
{
  for (int64_t k = 0; k < upper_starts[size]; k++)
    starts[upper_indices[k] + 1]++;
  for (int32_t row = 0; row < size; row++)
  {
    starts[row + 1] += starts[row] + 1 + upper_starts[row + 1] - upper_starts[row];
    ends[row] = starts[row];
  }
#define APPEND(row, column, value) (indices[ends[row]] = column, data[ends[row]++] = value)
  for (int32_t row = 0; row < size; row++)
  {
    for (int64_t k = starts[row], end = ends[row]; k < end; k++)
      APPEND(indices[k], row, data[k]);
    APPEND(row, row, diagonal[row]);
    for (int64_t k = upper_starts[row]; k < upper_starts[row + 1]; k++)
      APPEND(upper_indices[k], row, upper_data[k]);
  }
}
