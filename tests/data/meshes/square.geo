// The unit square in two regions that meet at x = 0.5.
Point(1) = {0, 0, 0, 0.4}; Point(2) = {0.5, 0, 0, 0.4}; Point(3) = {1, 0, 0, 0.4};
Point(4) = {1, 1, 0, 0.4}; Point(5) = {0.5, 1, 0, 0.4}; Point(6) = {0, 1, 0, 0.4};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 5}; Line(5) = {5, 6}; Line(6) = {6, 1};
Line(7) = {2, 5};
Curve Loop(1) = {1, 7, 5, 6}; Plane Surface(1) = {1};
Curve Loop(2) = {7, -4, -3, -2}; Plane Surface(2) = {2};  // clockwise
Physical Curve("xmin", 1) = {6}; Physical Curve("xmax", 2) = {3};
Physical Curve("ymin", 3) = {1, 2}; Physical Curve("ymax", 4) = {4, 5}; Physical Curve("Middle line", 5) = {7};
Physical Surface("Coarse Sand", 1) = {1}; Physical Surface("clay", 2) = {2}; Physical Surface(7) = {1, 2};
