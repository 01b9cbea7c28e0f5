/* The geometry of Poisson's operator, in the batches of kernels.c. */
#include <math.h>
#include <stddef.h>
#include <stdint.h>

#define BATCH 32
#define LANES for (int l = 0; l < BATCH; l++)

/* Write |det J| J^-1 k J^-T as [batch][point][xx yy zz xy xz yz][BATCH], unless `metrics` is NULL,
 * and |det J| as [batch][point][BATCH]. k is the identity, or if `has_k`, is in `metrics` at first.
 * `gradients` is [point][node][axis]. The padding of `cells`, -1, stands for the first cell. */
void measure(int64_t batches, const int32_t *cells, int width, const int32_t *nodes, const double *x,
             int points, const double *gradients, int has_k, double *restrict metrics,
             double *restrict volumes)
{
  static const int first[6] = {0, 1, 2, 0, 0, 1}, second[6] = {0, 1, 2, 1, 2, 2};
  static const int slots[3][3] = {{0, 3, 4}, {3, 1, 5}, {4, 5, 2}};
  double offsets[width][3][BATCH]; /* From the first vertex, which keeps their digits. */
  for (int64_t batch = 0; batch < batches; batch++, cells += BATCH)
  {
    LANES
    {
      const int32_t *own = nodes + (size_t)(cells[l] < 0 ? 0 : cells[l]) * width;
      for (int k = 1; k < width; k++)
        for (int i = 0; i < 3; i++)
          offsets[k][i][l] = x[3 * (size_t)own[k] + i] - x[3 * (size_t)own[0] + i];
    }
    for (int q = 0; q < points; q++, volumes += BATCH)
    {
      double J[3][3][BATCH] = {0}, C[3][3][BATCH], inverse[BATCH];
      for (int j = 0; j < 3; j++)
        for (int k = 1; k < width; k++)
        {
          const double slope = gradients[(q * width + k) * 3 + j];
          for (int i = 0; slope != 0 && i < 3; i++)
            LANES J[i][j][l] += slope * offsets[k][i][l];
        }
      for (int i = 0; i < (metrics ? 3 : 1); i++)
        for (int j = 0; j < 3; j++)
        {
          const int a = (i + 1) % 3, b = (i + 2) % 3, c = (j + 1) % 3, d = (j + 2) % 3;
          LANES C[i][j][l] = J[a][c][l] * J[b][d][l] - J[a][d][l] * J[b][c][l];
        }
      LANES volumes[l] =
          fabs(J[0][0][l] * C[0][0][l] + J[0][1][l] * C[0][1][l] + J[0][2][l] * C[0][2][l]);
      if (!metrics)
        continue;
      LANES inverse[l] = 1 / volumes[l];
      double kC[3][3][BATCH], (*right)[3][BATCH] = has_k ? kC : C;
      for (int i = 0; has_k && i < 3; i++)
        for (int j = 0; j < 3; j++)
          LANES kC[i][j][l] = metrics[slots[i][0] * BATCH + l] * C[0][j][l] +
                              metrics[slots[i][1] * BATCH + l] * C[1][j][l] +
                              metrics[slots[i][2] * BATCH + l] * C[2][j][l];
      for (int k = 0; k < 6; k++, metrics += BATCH)
      {
        const int a = first[k], b = second[k];
        LANES metrics[l] = inverse[l] * (C[0][a][l] * right[0][b][l] + C[1][a][l] * right[1][b][l] +
                                         C[2][a][l] * right[2][b][l]);
      }
    }
  }
}
