// A heat sink, 1 x 1, on a chip. The four fins are hexahedra, the base is tetrahedra with gmsh's
// pyramids under the fins, and the thin chip is layers of prisms. All cells are affine.
DefineConstant[size = 0.125, order = 1];
fins = 4;
width = 1 / (2 * fins - 1);
base = 0.15;
along = Max(2, Round(1 / size));
across = Max(1, Round(width / size));

// The top of the base is strips: fin, gap, fin, ...
last = 2 * fins - 1;
For i In {0:last}
  Point(100 + i) = {i * width, 0, base};
  Point(200 + i) = {i * width, 1, base};
  Line(100 + i) = {100 + i, 200 + i};
  Transfinite Curve{100 + i} = along + 1;
EndFor
For i In {0:last - 1}
  Line(200 + i) = {100 + i, 101 + i};
  Line(300 + i) = {200 + i, 201 + i};
  Transfinite Curve{200 + i, 300 + i} = across + 1;
  Curve Loop(100 + i) = {200 + i, 101 + i, -(300 + i), -(100 + i)};
  Plane Surface(100 + i) = {100 + i};
EndFor
Transfinite Surface{100:99 + last:2};
Recombine Surface{100:99 + last:2};

// Its bottom has the outline of the chip in the middle.
xs[] = {0, 1, 1, 0};
ys[] = {0, 0, 1, 1};
tops[] = {100, 100 + last, 200 + last, 200};
For i In {0:3}
  Point(1 + i) = {xs[i], ys[i], 0};
  Point(5 + i) = {0.25 + xs[i] / 2, 0.25 + ys[i] / 2, 0};
EndFor
For i In {0:3}
  Line(1 + i) = {1 + i, 1 + (i + 1) % 4};
  Line(5 + i) = {5 + i, 5 + (i + 1) % 4};
  Line(9 + i) = {1 + i, tops[i]};
EndFor
Curve Loop(1) = {1, 10, -(199 + last):-200, -9};
Curve Loop(2) = {2, 11, -(100 + last), -10};
Curve Loop(3) = {3, 12, 300:299 + last, -11};
Curve Loop(4) = {4, 9, 100, -12};
Curve Loop(5) = {1:4};
Curve Loop(6) = {5:8};
For i In {1:4}
  Plane Surface(i) = {i};
EndFor
Plane Surface(5) = {5, 6};
Plane Surface(6) = {6};
Surface Loop(1) = {1:6, 100:99 + last};
Volume(1) = {1};

// Each extrusion gives its top, its volume, and four sides.
fin[] = Extrude {0, 0, 0.5} { Surface{100:99 + last:2}; Layers{Max(2, Round(0.5 / size))}; Recombine; };
chip[] = Extrude {0, 0, -0.05} { Surface{6}; Layers{Max(2, Round(0.1 / size))}; Recombine; };
MeshSize{:} = Min(size, 0.25);
Mesh.MeshSizeMax = Min(size, 0.25);  // Without this, tetrahedra beside pyramids grow to ten times the size.

wetted[] = {101:99 + last:2};
For i In {0:fins - 1}
  wetted[] += {fin[6 * i], fin[{6 * i + 2:6 * i + 5}]};
EndFor
Physical Surface("air", 1) = {wetted[]};
Physical Surface("sides", 2) = {1:5};
Physical Surface("package", 3) = {chip[0], chip[{2:5}]};
Physical Volume("fins", 4) = {fin[{1:6 * fins - 1:6}]};
Physical Volume("base", 5) = {1};
Physical Volume("chip", 6) = {chip[1]};

Mesh.ElementOrder = order;
// gmsh's default smoother for pyramids (0) tangles fine meshes. On coarse ones it is better.
DefineConstant[untangle = size < 0.1];
Mesh.OptimizePyramids = untangle;
