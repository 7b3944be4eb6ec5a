"""Whether a design meets its requirements: nominally, in its worst cases, and by which parameter.

Every requirement is reduced to a *ratio* of its value to its limit, and a ratio above one is a
*miss*. Ratios are computed in the linear sampled loop, except for those of scenarios.

- `requirement`: the record of one requirement.
- `evaluation`: the ratios of one design in one mode, with `authority`, `thruster_loss`, `responses`
  and `science` for some kinds of them. `scenarios` flies the nonlinear runs.
- `cases`: all of those on one plant. `search` seeks the worst cases in the uncertainty ranges, and
  names the modules of its stages. `stability` states the outcome of the proof.
- `check`, `robustness` and `sensitivity`: the public analyses, and their results.
"""
