// The unit cube: hexahedra for x < 1/2, tetrahedra beyond, and gmsh's pyramids between them.
// All cells are affine, so both families converge at their full rates.
DefineConstant[size = 0.25, order = 1];
n = Max(1, Round(0.5 / size));

Point(1) = {0.5, 0, 0};
Extrude {0, 1, 0} { Point{1}; Layers{2 * n}; }
middle[] = Extrude {0, 0, 1} { Curve{1}; Layers{2 * n}; Recombine; };
left[] = Extrude {-0.5, 0, 0} { Surface{middle[1]}; Layers{n}; Recombine; };
right[] = Extrude {0.5, 0, 0} { Surface{middle[1]}; };
MeshSize{:} = 0.5 / n;
Mesh.MeshSizeMax = 0.5 / n;  // Without this, tetrahedra beside pyramids grow to ten times the size.

Physical Surface("xmin", 1) = {left[0]};
Physical Surface("xmax", 2) = {right[0]};
Physical Surface("ymin", 3) = {left[5], right[5]};
Physical Surface("ymax", 4) = {left[3], right[3]};
Physical Surface("zmin", 5) = {left[2], right[2]};
Physical Surface("zmax", 6) = {left[4], right[4]};
Physical Volume("left", 7) = {left[1]};
Physical Volume("right", 8) = {right[1]};

Mesh.ElementOrder = order;
// gmsh's default smoother for pyramids (0) tangles fine meshes. On coarse ones it is better.
DefineConstant[untangle = size < 0.1];
Mesh.OptimizePyramids = untangle;
