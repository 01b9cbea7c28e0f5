/* Compressed sparse rows from the DOFs of cells. A line is a cell, or a facet with its two cells. */
#include <stdint.h>
#include <string.h>

/* Give each row the sorted columns of all the lines that it lies in. `line_starts` and `columns`
 * list those of each line, and `rows` and `owners` pair each row with its lines. `first` must be
 * -1, and `bits` 0. They, `next` and `words` are room. */
void fill_rows(int32_t size, int64_t pairs, const int32_t *rows, const int32_t *owners,
               const int64_t *line_starts, const int32_t *columns, int32_t *first, int32_t *next,
               int64_t *bits, int32_t *words, int64_t *starts, int32_t *indices)
{
  for (int64_t k = 0; k < pairs; k++)
    next[k] = first[rows[k]], first[rows[k]] = k;
  int64_t end = starts[0] = 0;
  for (int32_t row = 0; row < size; starts[++row] = end)
  {
    /* The DOFs of one entity lie in the same lines. */
    int32_t a = first[row], b = row ? first[row - 1] : -1;
    while (a >= 0 && b >= 0 && owners[a] == owners[b])
      a = next[a], b = next[b];
    if (row && a < 0 && b < 0)
    {
      memcpy(indices + end, indices + starts[row - 1], (end - starts[row - 1]) * sizeof *indices);
      end += end - starts[row - 1];
      continue;
    }
    /* Set a bit for each column, and keep a sorted list of the words that have any. */
    int count = 0;
    for (a = first[row]; a >= 0; a = next[a])
      for (int64_t k = line_starts[owners[a]]; k < line_starts[owners[a] + 1]; k++)
      {
        const int32_t word = columns[k] / 64;
        if (!bits[word])
        {
          int at = count++;
          for (; at && words[at - 1] > word; at--)
            words[at] = words[at - 1];
          words[at] = word;
        }
        bits[word] |= (uint64_t)1 << columns[k] % 64;
      }
    for (int w = 0; w < count; bits[words[w++]] = 0)
      for (uint64_t left = bits[words[w]]; left; left &= left - 1)
        indices[end++] = 64 * words[w] + __builtin_ctzll(left);
  }
}

/* Add a tensor of m × n entries for each line. Return how many entries came before the first that
 * has no place. An entry mostly lies where the one above it did, or next to the one before it. */
int64_t add_lines(int64_t lines, int m, int n, const int32_t *rows, const int32_t *columns,
                  const double *tensors, const int32_t *starts, const int32_t *indices, double *data)
{
  int32_t places[n];
  memset(places, 0, sizeof places);
  for (int64_t i = 0; i < lines * m; i++)
  {
    const int32_t *wanted = columns + i / m * n, *present = indices + starts[rows[i]];
    const int32_t length = starts[rows[i] + 1] - starts[rows[i]];
    double *values = data + starts[rows[i]];
    for (int32_t j = 0, at = -1; j < n; j++)
    {
      if (places[j] < length && present[places[j]] == wanted[j])
        at = places[j];
      else if (++at >= length || present[at] != wanted[j])
      {
        at = 0;
        for (int32_t span = length; span > 1; span -= span / 2)
          at += present[at + span / 2] <= wanted[j] ? span / 2 : 0;
        if (!length || present[at] != wanted[j])
          return i * n + j;
      }
      values[places[j] = at] += tensors[i * n + j];
    }
  }
  return lines * m * n;
}
