// A chip, its paste and a heat sink with five fins. Lengths are in millimetres.
// cooler.step is these solids, with their names.
SetFactory("OpenCASCADE");
Box(1) = {-6, -6, -0.7, 12, 12, 0.6};
Box(2) = {-6, -6, -0.1, 12, 12, 0.1};
Box(10) = {-15, -15, 0, 30, 30, 3};
For k In {0:4}
  Box(11 + k) = {-15 + 7 * k, -15, 3, 2, 30, 15};
EndFor
BooleanUnion(3) = {Volume{10}; Delete;}{Volume{11:15}; Delete;};
