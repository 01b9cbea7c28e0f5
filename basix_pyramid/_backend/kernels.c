/* Kernels for DOLFINx's assemblers, with the signature of FFCx's, and DOF transformations. */
#include <stdint.h>
#include <string.h>

#define RUN 32

typedef void kernel(double *A, const double *w, const double *c, const double *x,
                    const int *entity, const uint8_t *permutation, void *data);

/* Multiply the middle axis of A[outer][n][inner] by the matrices that a cell's code selects.
 * `transformations` is its own length, and then for each one
 *     [first, stride, size, shift, states, matrices[states][size][size]].
 */
static void transform(const double *transformations, int32_t code, int outer, int n, int inner,
                      double *A)
{
  for (const double *t = transformations + 1; t < transformations + (int)transformations[0];)
  {
    const int first = t[0], step = (int)t[1] * inner, size = t[2], shift = t[3], states = t[4];
    const double *B = t + 5 + (code >> shift & (states - 1)) * size * size;
    t += 5 + states * size * size;
    if (!(code >> shift & (states - 1)) || (size == 1 && B[0] == 1))
      continue;
    /* Most matrices are sparse, so each entry goes through a run of the longer of the other axes. */
    const int along = outer > inner ? n * inner : 1, length = outer > inner ? outer : inner;
    const int across = outer > inner ? 1 : n * inner, runs = outer > inner ? inner : outer;
    double old[size][RUN], sum[RUN];
    for (int k = 0; k < runs; k++)
      for (int start = 0; start < length; start += RUN)
      {
        const int count = length - start < RUN ? length - start : RUN;
        double *a = A + first * inner + k * across + start * along;
        if (size == 1)
        {
          for (int l = 0; l < count; l++)
            a[l * along] *= B[0];
          continue;
        }
        for (int j = 0; j < size; j++)
          for (int l = 0; l < count; l++)
            old[j][l] = a[j * step + l * along];
        for (int i = 0; i < size; i++)
        {
          for (int l = 0; l < count; l++)
            sum[l] = B[i * size] * old[0][l];
          for (int j = 1; j < size; j++)
            if (B[i * size + j])
              for (int l = 0; l < count; l++)
                sum[l] += B[i * size + j] * old[j][l];
          for (int l = 0; l < count; l++)
            a[i * step + l * along] = sum[l];
        }
      }
  }
}

/* Do that to a tensor of each cell, whose DOFs are those of the axis from `start` on. */
void transform_cells(const double *transformations, int64_t cells, const int32_t *codes, int outer,
                     int n, int inner, int start, double *A)
{
  for (int64_t cell = 0; cell < cells; cell++)
    transform(transformations, codes[cell], outer, n, inner, A + (cell * outer * n + start) * inner);
}

/* Calls another kernel, and then transforms the rows and the columns of its result.
 *
 * DOLFINx can do that only where it can compute entity permutations, which rules out pyramids and
 * prisms. So each cell's code travels in front of its coefficients:
 *     w = [code, coefficients]
 *     c = [address of the other kernel, rows, columns, transformations of rows, of columns, constants]
 */
static void transformed_kernel(double *A, const double *w, const double *c, const double *x,
                               const int *entity, const uint8_t *permutation, void *data)
{
  kernel *inner;
  memcpy(&inner, c, sizeof inner);
  const int rows = c[1], columns = c[2];
  const double *of_rows = c + 3, *of_columns = of_rows + (int)of_rows[0];
  inner(A, w + 1, of_columns + (int)of_columns[0], x, entity, permutation, data);
  transform(of_rows, w[0], 1, rows, columns, A);
  transform(of_columns, w[0], rows, columns, 1, A);
}

/* Hands over a tensor that is already there: w is the tensor, and c its size. */
static void copy_kernel(double *A, const double *w, const double *c, const double *x,
                        const int *entity, const uint8_t *permutation, void *data)
{
  memcpy(A, w, (size_t)c[0] * sizeof *A);
}

uintptr_t transformed_kernel_address(void) { return (uintptr_t)transformed_kernel; }
uintptr_t copy_kernel_address(void) { return (uintptr_t)copy_kernel; }
