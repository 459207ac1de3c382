"""From a flowline's table to draws of its bed, friction and change. The data meet the modules in this order:

building      makes the table from maps and radar, if the user has none
cleaning      orders the table and sets bad values aside, with `screening`
observations  puts it on a model's grid
grounded      draws the bed and the friction, as widely as the table's own picks demand
state         builds the whole glacier on them; every route uses it
change/       learns the forcing from the yearly change, or else
paper         calibrates as Vu et al. do
result        returns the draws to the table's rows
checks        says whether to trust them, and `scoring` how good they were
report        writes the run folder

`inference` calls them all, with its `settings`. `restart` turns a result back into a glacier, and `projection` measures
its future. `posing` makes a problem of a table for `estimate`, and `rows` returns its draws to that table.
"""
