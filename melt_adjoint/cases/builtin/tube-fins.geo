// A quarter of a shell round a tube, in millimetres. The two cuts are planes of symmetry.
tube = 6; shell = 30;
Point(1) = {0, 0, 0};
Point(2) = {tube, 0, 0}; Point(3) = {shell, 0, 0}; Point(4) = {0, shell, 0}; Point(5) = {0, tube, 0};
Line(1) = {2, 3}; Circle(2) = {3, 1, 4}; Line(3) = {4, 5}; Circle(4) = {5, 1, 2};
Curve Loop(1) = {1, 2, 3, 4}; Plane Surface(1) = {1};
Physical Curve("tube") = {4};
Physical Curve("shell") = {2};
Physical Curve("cuts") = {1, 3};
Physical Surface("store") = {1};
