// The unit ball, with no physical groups.
SetFactory("OpenCASCADE");
Sphere(1) = {0, 0, 0, 1};
MeshSize{:} = 0.7; Mesh.MeshSizeMax = 0.7; Mesh.MeshSizeMin = 0.7;
