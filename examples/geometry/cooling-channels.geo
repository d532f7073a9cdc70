// The cross-section of a cold plate with three channels, under a ceramic heater. Lengths are in metres.
// To remake the built-in problem's mesh, from the project's root:
//   gmsh -2 -format msh41 examples/geometry/cooling-channels.geo -o problems/data/cooling-channels.msh
SetFactory("OpenCASCADE");
mm = 1e-3;
radius = 2.5*mm;
gap = 0.01*mm;  // widens the boxes that pick entities

Rectangle(1) = {0, 0, 0, 60*mm, 12*mm};
Rectangle(2) = {12*mm, 12*mm, 0, 20*mm, 3*mm};
For i In {0:2}
  Disk(3 + i) = {(15 + 15*i)*mm, 6*mm, 0, radius};
EndFor
BooleanDifference(6) = { Surface{1}; Delete; }{ Surface{3:5}; Delete; };
BooleanFragments{ Surface{2, 6}; Delete; }{}

ceramic() = Surface In BoundingBox{-1, 12*mm - gap, -1, 1, 1, 1};
aluminium() = Surface In BoundingBox{-1, -1, -1, 1, 12*mm + gap, 1};
channels() = Curve In BoundingBox{gap, gap, -1, 60*mm - gap, 12*mm - gap, 1};
base() = Curve In BoundingBox{-1, -gap, -1, 1, gap, 1};
exposed() = Abs(CombinedBoundary{ Surface{:}; });
exposed() -= {channels(), base()};

Physical Surface("aluminium", 1) = {aluminium()};
Physical Surface("ceramic", 2) = {ceramic()};
Physical Curve("channels", 11) = {channels()};
Physical Curve("base", 12) = {base()};
Physical Curve("exposed", 13) = {exposed()};

Mesh.MeshSizeMax = 1*mm;
Mesh.MeshSizeFromCurvature = 32;
