"""Standard errors, intervals and p-values for `regression`.

`intervals` is the way in. It puts each target in a `setting`, and has `sandwich` or `bootstrap` estimate the
covariance. Both `refit` the model. `ranks`, `clusters` and `multipliers` hold block code for them,
`line` fits the slope that `iid` needs, and `cautions` says when the theory is stretched or broken.
`wald` tests equal slopes and the `hypotheses` of a spec, and `null` fits the intercept behind a pseudo-R².
`panels` makes the setting of a fit with fixed effects.
"""
