// The unit disc.
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 1};
MeshSize{:} = 0.5; Mesh.MeshSizeMax = 0.5;
Physical Curve("rim") = {1}; Physical Surface("inside") = {1};
