/* The loops over cells that number and orient DOFs. See _own_numbering.py and _orientation.py. */
#include <stdint.h>

/* Number the edges of some cells, going on from `count`, and return the new count. Each edge is kept
 * in a linked list at that of its vertices which has fewer cells. `pairs` gets both, that one first. */
int32_t number_edges(int64_t cells, int width, const int32_t *vertices, int edges,
                     const int32_t *ends, const int64_t *valences, int32_t count, int32_t *heads,
                     int32_t *links, int32_t *pairs, int32_t *numbers)
{
  for (int64_t cell = 0; cell < cells; cell++, vertices += width)
    for (int e = 0; e < edges; e++)
    {
      const int32_t a = vertices[ends[2 * e]], b = vertices[ends[2 * e + 1]];
      const int at_a = (valences[a] << 32 | a) < (valences[b] << 32 | b);
      const int32_t home = at_a ? a : b, other = at_a ? b : a;
      int64_t edge = heads[home];
      while (edge >= 0 && pairs[2 * edge + 1] != other)
        edge = links[edge];
      if (edge < 0)
      {
        edge = count++;
        links[edge] = heads[home], heads[home] = edge;
        pairs[2 * edge] = home, pairs[2 * edge + 1] = other;
      }
      *numbers++ = edge;
    }
  return count;
}

/* Give each entity whose start is `wanted` its DOFs, in the order in which the cells meet them, and
 * return the next free number. `counts` has the number of DOFs of each entity of a cell. */
int32_t number_entities(int64_t cells, int width, const int32_t *entities, const int32_t *counts,
                        int32_t wanted, int32_t next, int32_t *starts)
{
  for (int64_t cell = 0; cell < cells; cell++, entities += width)
    for (int k = 0; k < width; k++)
      if (starts[entities[k]] == wanted)
        starts[entities[k]] = next, next += counts[k];
  return next;
}

void list_dofs(int64_t cells, int width, const int32_t *entities, const int32_t *counts,
               const int32_t *starts, int32_t *dofs)
{
  for (int64_t cell = 0; cell < cells; cell++, entities += width)
    for (int k = 0; k < width; k++)
      for (int i = 0; i < counts[k]; i++)
        *dofs++ = starts[entities[k]] + i;
}

/* The state of an edge, or of a face whose corners are in the order of a walk around it, as
 * `face_states` in elements/_cells.py has it. */
static int state_of(int corners, const int32_t *walk, const int32_t *vertices, const int64_t *numbers)
{
#define NUMBER(k) numbers[vertices[walk[k]]]
  int lowest = 0;
  for (int k = 1; k < corners; k++)
    lowest = NUMBER(k) < NUMBER(lowest) ? k : lowest;
  if (corners == 2)
    return lowest;
  const int next = lowest + 1 < corners ? lowest + 1 : 0, last = lowest ? lowest - 1 : corners - 1;
  const int reflected = NUMBER(next) > NUMBER(last);
  return reflected + 2 * (reflected || !lowest ? lowest : corners - lowest);
}

/* Permute the `count` DOFs of one edge or face of each cell, which start at `first`, and put its
 * state into the cell's code. `sources` has the permutation of each state. */
void orient(int64_t cells, int width, const int32_t *vertices, const int64_t *numbers, int corners,
            const int32_t *walk, int shift, int dim, int first, int count, const int32_t *sources,
            int32_t *dofs, int32_t *codes)
{
  int32_t old[count];
  for (int64_t cell = 0; cell < cells; cell++, vertices += width, dofs += dim)
  {
    const int state = state_of(corners, walk, vertices, numbers);
    codes[cell] |= state << shift;
    for (int i = 0; i < count; i++)
      old[i] = dofs[first + sources[state * count + i]];
    for (int i = 0; i < count; i++)
      dofs[first + i] = old[i];
  }
}
