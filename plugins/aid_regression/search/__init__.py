"""Branch and bound over subsets and over whole numbers.

`tree` is the search that both share, and `subsets` and `integers` say how each branches. For subsets,
`screen` decides most nodes without solving them, by the steps in `newton`. On a `tall` table it holds only a
sample, and `cuts` stand for the other rows. `projection` gives it starting points, and `swaps` good subsets
to prune with. `groundwork` keeps these from one size to the next. `redundancy` finds the columns that
are combinations of others.
"""
