// A bearing housing: a boss with a bore, on a foot with two bolt holes. Lengths are in millimetres.
// housing.step is this solid, with names for some of its faces.
SetFactory("OpenCASCADE");
Box(1) = {-60, -22, 0, 120, 44, 16};
Box(2) = {-34, -22, 0, 68, 44, 40};
Cylinder(3) = {0, -22, 40, 0, 44, 0, 34};
BooleanUnion(4) = {Volume{1}; Delete;}{Volume{2, 3}; Delete;};
left() = Curve In BoundingBox{-35, -23, 15, -33, 23, 17};
right() = Curve In BoundingBox{33, -23, 15, 35, 23, 17};
body() = Fillet{4}{left(), right()}{6};
Cylinder(10) = {0, -30, 42, 0, 60, 0, 13};
Cylinder(11) = {-50, 0, -1, 0, 0, 20, 5};
Cylinder(12) = {50, 0, -1, 0, 0, 20, 5};
BooleanDifference(20) = {Volume{body()}; Delete;}{Volume{10, 11, 12}; Delete;};
