// A ring between the radii 0.4 and 1: curved, and not convex.
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 1}; Disk(2) = {0, 0, 0, 0.4};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
Mesh.MeshSizeMax = 0.08;
Physical Curve("inner") = Curve In BoundingBox{-0.5, -0.5, -1, 0.5, 0.5, 1};
Physical Surface("ring") = {3};
