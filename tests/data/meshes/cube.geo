// The unit cube in two regions that meet at x = 0.5.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 0.5, 1, 1}; Box(2) = {0.5, 0, 0, 0.5, 1, 1};
BooleanFragments{ Volume{:}; Delete; }{}
MeshSize{:} = 1.1;
Physical Surface("xmin") = Surface In BoundingBox{-0.1, -1, -1, 0.1, 2, 2};
Physical Surface("xmax") = Surface In BoundingBox{0.9, -1, -1, 1.1, 2, 2};
Physical Volume("sand") = {1}; Physical Volume("clay") = {2};
