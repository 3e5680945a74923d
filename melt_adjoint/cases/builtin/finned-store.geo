// One fin of a latent-heat store, in millimetres. The top and the bottom are planes of symmetry.
// To mesh it:  gmsh -2 -bin finned-store.geo
wall = 2; fin = 1; reach = 34; width = 40; pitch = 16; h = 0.8;
Point(1) = {0, 0, 0, h}; Point(2) = {wall, 0, 0, h}; Point(3) = {width, 0, 0, h};
Point(4) = {width, pitch, 0, h}; Point(5) = {wall, pitch, 0, h}; Point(6) = {0, pitch, 0, h};
Point(7) = {wall, (pitch - fin)/2, 0, h}; Point(8) = {reach, (pitch - fin)/2, 0, h};
Point(9) = {reach, (pitch + fin)/2, 0, h}; Point(10) = {wall, (pitch + fin)/2, 0, h};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 5}; Line(5) = {5, 6};
Line(6) = {6, 1}; Line(7) = {2, 7}; Line(8) = {7, 8}; Line(9) = {8, 9}; Line(10) = {9, 10};
Line(11) = {10, 5};
Curve Loop(1) = {1, 7, 8, 9, 10, 11, 5, 6}; Plane Surface(1) = {1};
Curve Loop(2) = {2, 3, 4, -11, -10, -9, -8, -7}; Plane Surface(2) = {2};
Physical Curve("heater") = {6};
Physical Curve("casing") = {3};
Physical Surface("metal") = {1};
Physical Surface("paraffin") = {2};
