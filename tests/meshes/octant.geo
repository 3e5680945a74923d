// An eighth of the unit ball.
SetFactory("OpenCASCADE");
Sphere(1) = {0, 0, 0, 1, 0, Pi/2, Pi/2};
Mesh.MeshSizeMax = 0.09;
Physical Surface("skin") = {1};
Physical Volume("ball") = {1};
