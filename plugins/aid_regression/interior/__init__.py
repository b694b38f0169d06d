"""The `interior-point` solver.

`program` writes the aggregate as rows with a kink, `path` follows the central path, `cone` adds a ball to
it, `vertex` finishes exactly, `pivots` is a shortcut from a good start, and `solver` puts them together.
"""
