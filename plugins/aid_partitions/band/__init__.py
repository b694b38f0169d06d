"""The `band` clustering: get near the optimum cheaply, and aggregate all rows but those near the fit.

Nothing here bears on correctness. A poor band costs the loop more rounds, and the loop proves the result.
`clustering` makes the labels, `descent` finds the point, `undecided` holds the rows still in play, `terrain`
is what the pilot tells, `step` solves for one Newton step, `bins` divides a crowded band, and `passes` holds
the code that runs on blocks.
"""
