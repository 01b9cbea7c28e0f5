"""Elements on a hybrid mesh, the numbers and transformations of their DOFs, and spaces."""
