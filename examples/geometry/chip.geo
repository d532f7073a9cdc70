// A die with two cores on a finned heat sink. The paste between them is a surface, and has no cells.
// Lengths are in metres. To remake the built-in problem's mesh, from the project's root:
//   gmsh -3 -format msh41 examples/geometry/chip.geo -o problems/data/chip.msh
SetFactory("OpenCASCADE");
mm = 1e-3;
gap = 0.01*mm;  // widens the boxes that pick entities
side = 48*mm; base = 5*mm; fins = 5; fin = 3*mm; depth = 20*mm;
die = 16*mm; thickness = 1*mm; corner = (side - die)/2;

Box(1) = {0, 0, -base, side, side, base};
For i In {0:fins - 1}
  Box(10 + i) = {i*(side - fin)/(fins - 1), 0, -base - depth, fin, side, depth};
EndFor
BooleanUnion(2) = { Volume{1}; Delete; }{ Volume{10:9 + fins}; Delete; };
Box(3) = {corner, corner, 0, die, die, thickness};
Box(4) = {corner + 2*mm, corner + 5*mm, 0, 4*mm, 6*mm, thickness};
Box(5) = {corner + 8*mm, corner + 2*mm, 0, 6*mm, 12*mm, thickness};
BooleanFragments{ Volume{:}; Delete; }{}

silicon() = Volume In BoundingBox{-1, -1, -gap, 1, 1, 1};
cpu() = Volume In BoundingBox{corner + 1*mm, -1, -gap, corner + 7*mm, 1, 1};
gpu() = Volume In BoundingBox{corner + 7*mm, -1, -gap, corner + 15*mm, 1, 1};
sink() = Volume{:};
sink() -= {silicon()};
Physical Volume("sink", 1) = {sink()};
Physical Volume("die", 2) = {silicon()};
Physical Volume("cpu", 3) = {cpu()};
Physical Volume("gpu", 4) = {gpu()};

paste() = Surface In BoundingBox{corner - gap, corner - gap, -gap, side - corner + gap, side - corner + gap, gap};
Physical Surface("paste", 11) = {paste()};
Physical Surface("fins", 12) = Surface In BoundingBox{-1, -1, -1, 1, 1, -base + gap};

Field[1] = Distance;
Field[1].SurfacesList = {paste()};
Field[2] = MathEval;
Field[2].F = "0.0014 + 0.4*F1";
Background Field = 2;
Mesh.MeshSizeMax = 7*mm;
Mesh.MeshSizeExtendFromBoundary = 0;
