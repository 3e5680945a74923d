// Half the cross-section of a steel capsule full of tin, in millimetres. x is the radius.
h = 1.25;
Point(1) = {0, 0, 0, h};  Point(2) = {22, 0, 0, h}; Point(3) = {22, 32, 0, h};
Point(4) = {0, 32, 0, h}; Point(5) = {0, 2, 0, h};  Point(6) = {20, 2, 0, h};
Point(7) = {20, 32, 0, h};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 7}; Line(4) = {7, 6};
Line(5) = {6, 5}; Line(6) = {5, 1}; Line(7) = {7, 4}; Line(8) = {4, 5};
Curve Loop(1) = {1, 2, 3, 4, 5, 6}; Plane Surface(1) = {1};
Curve Loop(2) = {-5, -4, 7, 8};     Plane Surface(2) = {2};
Physical Curve("base") = {1};
Physical Curve("outside") = {2, 3, 7};
Physical Surface("steel") = {1};
Physical Surface("tin") = {2};
