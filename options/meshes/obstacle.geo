// A strip of aquifer with a round, impermeable obstacle of radius 1 at the origin, in m.
// Made into obstacle.msh by: gmsh -2 -order 2 -bin obstacle.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {-5, -3.5, 0, 16, 7};
Disk(2) = {0, 0, 0, 1};
BooleanDifference(3) = { Surface{1}; Delete; }{ Surface{2}; Delete; };

Physical Surface("aquifer") = {3};
Physical Curve("inlet") = Curve In BoundingBox{-5.1, -9, -1, -4.9, 9, 1};
Physical Curve("outlet") = Curve In BoundingBox{10.9, -9, -1, 11.1, 9, 1};
Physical Curve("obstacle") = Curve In BoundingBox{-1.1, -1.1, -1, 1.1, 1.1, 1};
MeshSize{:} = 0.7;
MeshSize{ Point In BoundingBox{-1.1, -1.1, -1, 1.1, 1.1, 1} } = 0.25;
