"""From a flowline's table to draws of its bed, friction and change. The data meet the modules in this order:

building      makes the table from maps and radar, if the user has none
cleaning      orders the table and sets bad values aside, with `screening` and `ends`; `notices` says what it did
observations  puts it on a model's grid
inputs        checks its columns against each other
picks         has the shipped network predict the table's own picks
grounded      draws the bed and the friction
state         builds the whole glacier on them, with `shelf` and `balance`; every route uses it
change/       learns the forcing from the yearly change, or else
paper/        calibrates as Vu et al. do
result        returns the draws to the table's rows, and `physics` keeps their glacier beside them
checks        says whether to trust them, and `scoring` how good they were
report        writes the run folder, with `opening`

`inference` calls them all, and `mapped` takes a bed from a map. `restart` turns a result back into a glacier,
`future` steps that on, `projection` measures it, and `answer` puts that in words. `posing` makes a problem of a
table for `estimate`, and `rows` returns its draws to that table.
"""
