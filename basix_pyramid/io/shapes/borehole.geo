// A borehole through a block of rock, 1 x 1 x 0.5. Its casing, from radius 0.15 to 0.25, is graded
// layers of curved hexahedra. The rock is tetrahedra, joined to the casing by gmsh's pyramids.
DefineConstant[size = 0.15, order = 2];
inner = 0.15;
outer = 0.25;
height = 0.5;
around = Max(2, Round(Pi / 2 * outer / size));
across = Max(2, Round(2 * (outer - inner) / size));

Point(100) = {0, 0, 0};
For i In {0:3}
  c = Cos(Pi / 4 + i * Pi / 2);
  s = Sin(Pi / 4 + i * Pi / 2);
  Point(1 + i) = {inner * c, inner * s, 0};
  Point(5 + i) = {outer * c, outer * s, 0};
  Point(9 + i) = {c / Abs(c) / 2, s / Abs(s) / 2, 0};
EndFor
For i In {0:3}
  j = (i + 1) % 4;
  Circle(1 + i) = {1 + i, 100, 1 + j};
  Circle(5 + i) = {5 + i, 100, 5 + j};
  Line(9 + i) = {9 + i, 9 + j};
  Line(13 + i) = {1 + i, 5 + i};
EndFor
Transfinite Curve{1:8} = around + 1;
Transfinite Curve{13:16} = across + 1 Using Progression 2 ^ (1 / across);
For i In {0:3}
  Curve Loop(1 + i) = {1 + i, 13 + (i + 1) % 4, -(5 + i), -(13 + i)};
  Plane Surface(1 + i) = {1 + i};
EndFor
Transfinite Surface{1:4};
Recombine Surface{1:4};
Curve Loop(5) = {9:12};
Curve Loop(6) = {5:8};
Plane Surface(5) = {5, 6};

// Each extrusion gives its top, its volume, and a side for each curve of its loops.
casing[] = Extrude {0, 0, height} { Surface{1:4}; Layers{Max(2, Round(height / size))}; Recombine; };
rock[] = Extrude {0, 0, height} { Surface{5}; };
MeshSize{:} = Min(size, 0.2);
Mesh.MeshSizeMax = Min(size, 0.2);  // Without this, tetrahedra beside pyramids grow to ten times the size.

Physical Surface("wall", 1) = {casing[{2:23:6}]};
Physical Surface("far", 2) = {rock[{2:5}]};
Physical Surface("bottom", 3) = {1:5};
Physical Surface("top", 4) = {casing[{0:23:6}], rock[0]};
Physical Volume("casing", 5) = {casing[{1:23:6}]};
Physical Volume("rock", 6) = {rock[1]};

Mesh.ElementOrder = order;
// gmsh's default smoother for pyramids (0) tangles fine meshes. On coarse ones it is better.
DefineConstant[untangle = size < 0.1];
Mesh.OptimizePyramids = untangle;
