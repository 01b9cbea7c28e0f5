"""The elements on their own, with Basix and NumPy alone."""

import numpy as np

import basix_pyramid

degree = 4
for family in ("serendipity", "tensor"):
    element = basix_pyramid.create_element(family, "pyramid", degree)
    by_dimension = [sum(counts) for counts in element.num_entity_dofs]
    print(f"{family}: {element.dim} DOFs; on vertices, edges, faces and inside: {by_dimension}")

# The stiffness matrix of Y_4, exactly, from (r + 1)^3 points.
element = basix_pyramid.create_element("serendipity", "pyramid", degree)
points, weights = basix_pyramid.make_quadrature("pyramid", 2 * degree)
gradients = element.tabulate(1, points)[1:, :, :, 0]
stiffness = np.einsum("dpi,dpj,p->ij", gradients, gradients, weights)

# The space holds u = x^2 y z, and the integral of |grad u|^2 over the pyramid is 113/11340.
x, y, z = element.points.T
u = element.interpolation_matrix @ (x**2 * y * z)
energy = u @ stiffness @ u
print(f"energy of x^2 y z: {energy:.12f}")
