"""A user's maps and radar. Every input becomes a layer with a known role, projection, unit, datum and year.

layer       is one grid, and what its name and labels say of it
finding     finds each role's layers among the files
collection  holds them all, in one projection and above the geoid
radar       does the same for soundings
mosaic      puts layers on one map
consistency checks them against each other
"""
