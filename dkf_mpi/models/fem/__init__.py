"""Linear finite elements on intervals, triangles and tetrahedra, by scikit-fem."""
