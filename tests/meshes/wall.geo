// A wall, 0.25 thick, beside a filling, 0.75 thick. Some parts are in several groups.
h = 0.2;
Point(1) = {0, 0, 0, h}; Point(2) = {0.25, 0, 0, h}; Point(3) = {1, 0, 0, h};
Point(4) = {1, 0.5, 0, h}; Point(5) = {0.25, 0.5, 0, h}; Point(6) = {0, 0.5, 0, h};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 5}; Line(5) = {5, 6};
Line(6) = {6, 1}; Line(7) = {2, 5};
Curve Loop(1) = {1, 7, 5, 6}; Plane Surface(1) = {1};
Curve Loop(2) = {2, 3, 4, -7}; Plane Surface(2) = {2};
Physical Curve("hot side", 1) = {6};
Physical Curve("kühl, $1$ <b>", 2) = {3};
Physical Curve("wall", 3) = {1, 2, 3, 4, 5, 6};
Physical Curve("interface", 4) = {7};
Physical Surface("wall", 1) = {1};
Physical Surface("filling", 2) = {2};
Physical Surface(9) = {1, 2};
