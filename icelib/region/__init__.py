"""A user's maps and radar. Every input becomes a layer with a known role, projection, unit, datum and year.

`guesses` reads what a file says of itself, `layers` opens it, `mosaic` puts layers on one map, `radar` does the same
for soundings, and `flowline` samples them all along a line.
"""
