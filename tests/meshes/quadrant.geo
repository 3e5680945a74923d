// A quarter of the unit disc: revolved about the y axis, half of the unit ball.
Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {0, 1, 0};
Line(1) = {1, 2}; Circle(2) = {2, 1, 3}; Line(3) = {3, 1};
Curve Loop(1) = {1, 2, 3}; Plane Surface(1) = {1};
Mesh.MeshSizeMax = 0.05;
Physical Curve("skin") = {2};
Physical Surface("ball") = {1};
