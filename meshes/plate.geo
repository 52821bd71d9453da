// A quarter of a 20 x 20 plate with a hole of radius 1, in two structured patches.
// Parameters: the cells `around` the hole (even) and `outward` from it.
Point(1) = {0, 0, 0};
Point(2) = {1, 0, 0};
Point(3) = {Sqrt(0.5), Sqrt(0.5), 0};
Point(4) = {0, 1, 0};
Point(5) = {10, 0, 0};
Point(6) = {10, 10, 0};
Point(7) = {0, 10, 0};

Circle(1) = {2, 1, 3};
Circle(2) = {3, 1, 4};
Line(3) = {5, 6};
Line(4) = {6, 7};
Line(5) = {2, 5};
Line(6) = {3, 6};
Line(7) = {4, 7};

Curve Loop(1) = {5, 3, -6, -1};
Curve Loop(2) = {6, 4, -7, -2};
Plane Surface(1) = {1};
Plane Surface(2) = {2};

// The outermost cells are 60 times as deep as those at the hole.
Transfinite Curve{1:4} = around / 2 + 1;
Transfinite Curve{5:7} = outward + 1 Using Progression 60^(1 / (outward - 1));
Transfinite Surface{1, 2};
Recombine Surface{1, 2};

Physical Curve("hole") = {1, 2};
Physical Curve("edge") = {3, 4};
Physical Curve("bottom") = {5};
Physical Curve("left") = {7};
Physical Point("pin") = {5};
Physical Surface("plate") = {1, 2};
