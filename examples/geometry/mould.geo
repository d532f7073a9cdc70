// A mould half with four blind cartridge heaters, which go in from the front. Lengths are in metres.
// To remake the built-in problem's mesh, from the project's root:
//   gmsh -3 -format msh41 examples/geometry/mould.geo -o problems/data/mould.msh
SetFactory("OpenCASCADE");
mm = 1e-3;
gap = 0.01*mm;  // widens the boxes that pick entities
length = 200*mm; depth = 100*mm; height = 50*mm;
radius = 6*mm; reach = 80*mm; pitch = 50*mm; level = 20*mm;

// Each cartridge is a prism with the cylinder's cross-section, so that every mesh has its true volume and power.
sides = 8;
corner = radius*Sqrt(2*Pi/(sides*Sin(2*Pi/sides)));
For i In {1:4}
  For k In {0:sides - 1}
    Point(100*i + k) = {(i - 0.5)*pitch + corner*Cos(2*Pi*k/sides), 0, level + corner*Sin(2*Pi*k/sides)};
  EndFor
  For k In {0:sides - 1}
    Line(100*i + k) = {100*i + k, 100*i + (k + 1)%sides};
  EndFor
  Curve Loop(100*i) = {100*i:100*i + sides - 1};
  Plane Surface(100*i) = {100*i};
  Extrude {0, reach, 0} { Surface{100*i}; }
EndFor
Box(newv) = {0, 0, 0, length, depth, height};
BooleanFragments{ Volume{:}; Delete; }{}

steel() = Volume{:};
For i In {1:4}
  cartridge() = Volume In BoundingBox{(i - 1)*pitch, -1, -1, i*pitch, 1, 1};
  Physical Volume(Sprintf("h%g", i), i) = {cartridge()};
  steel() -= {cartridge()};
EndFor
Physical Volume("steel", 5) = {steel()};
Physical Surface("face", 11) = Surface In BoundingBox{-1, -1, height - gap, 1, 1, 1};
Physical Surface("platen", 12) = Surface In BoundingBox{-1, -1, -1, 1, 1, gap};

Mesh.MeshSizeMax = 10*mm;
Mesh.MeshSizeExtendFromBoundary = 0;
