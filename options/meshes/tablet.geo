// An eighth of a coated tablet, in mm: the three planes of symmetry cut it out.
// Made into tablet.msh by: gmsh -3 -order 2 -bin tablet.geo
SetFactory("OpenCASCADE");
radius = 4; half = 2; coat = 0.3;

Cylinder(1) = {0, 0, -half, 0, 0, 2 * half, radius};
Cylinder(2) = {0, 0, coat - half, 0, 0, 2 * (half - coat), radius - coat};
Box(3) = {0, 0, 0, 5, 5, 5};
BooleanIntersection(4) = { Volume{1}; Delete; }{ Volume{3}; };
BooleanIntersection(5) = { Volume{2}; Delete; }{ Volume{3}; Delete; };
BooleanDifference(6) = { Volume{4}; Delete; }{ Volume{5}; };
BooleanFragments{ Volume{5, 6}; Delete; }{}

eps = 1e-3;
cuts() = Surface In BoundingBox{-eps, -9, -9, eps, 9, 9};
cuts() += Surface In BoundingBox{-9, -eps, -9, 9, eps, 9};
cuts() += Surface In BoundingBox{-9, -9, -eps, 9, 9, eps};
outside() = Abs(CombinedBoundary{ Volume{:}; });
outside() -= cuts();

Physical Volume("core") = {5};
Physical Volume("coat") = {6};
Physical Surface("outside") = outside();
Physical Surface("symmetry") = cuts();
MeshSize{:} = 0.9;
