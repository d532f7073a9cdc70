// A block in three layers, with a vertical bore. Lengths are in metres.
// To remake the built-in problem's mesh, from the project's root:
//   gmsh -3 -format msh41 examples/geometry/heated-block.geo -o problems/data/heated-block.msh
SetFactory("OpenCASCADE");
mm = 1e-3;
gap = 0.01*mm;  // widens the boxes that pick entities

Box(1) = {0, 0, 0, 80*mm, 40*mm, 5*mm};
Box(2) = {0, 0, 5*mm, 80*mm, 40*mm, 6*mm};
Box(3) = {0, 0, 11*mm, 80*mm, 40*mm, 5*mm};
Cylinder(4) = {25*mm, 20*mm, -1*mm, 0, 0, 18*mm, 7*mm};
layers() = BooleanDifference{ Volume{1:3}; Delete; }{ Volume{4}; Delete; };
BooleanFragments{ Volume{layers()}; Delete; }{}

heater() = Volume In BoundingBox{-1, -1, -1, 1, 1, 5*mm + gap};
core() = Volume In BoundingBox{-1, -1, 5*mm - gap, 1, 1, 11*mm + gap};
face() = Volume In BoundingBox{-1, -1, 11*mm - gap, 1, 1, 1};
underside() = Surface In BoundingBox{-1, -1, -gap, 1, 1, gap};
top() = Surface In BoundingBox{-1, -1, 16*mm - gap, 1, 1, 1};
sides() = Abs(CombinedBoundary{ Volume{:}; });
sides() -= {underside(), top()};

Physical Volume("heater", 1) = {heater()};
Physical Volume("core", 2) = {core()};
Physical Volume("face", 3) = {face()};
Physical Surface("underside", 11) = {underside()};
Physical Surface("top", 12) = {top()};
Physical Surface("sides", 13) = {sides()};

Mesh.MeshSizeMax = 5.5*mm;
Mesh.MeshSizeFromCurvature = 12;
