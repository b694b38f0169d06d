"""The `interior-point` solver. From the plugin down:

solver      takes each target to the quickest method that suits it
narrowing   finds the few rows of a large aggregate that matter
warm        pivots a lasso from the vertex of the fit before
sparse      solves an aggregate with a sparse matrix
compiled    calls `_pivots.c`, which solves a small aggregate in one go
general     solves any convex linear model, with the files below
pivots      the simplex method in NumPy, which is the kernel's reference
vertex      ends the central path on an exact vertex
path, cone  the central path, and a ball on it
program     the aggregate as rows with a kink, and the certificate of a solution
scaling     scales and whitens those rows
"""
