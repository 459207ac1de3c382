"""A map of the bed from all the radar.

terrain     chooses the grid, and puts the data on it
field       is the model and its fit, and `gaussian` solves it
draws       adds the errors that the radar cannot show
checks      tests it on radar that it was not shown, and says whether to trust it
mapping     calls them all, and `report` writes the run folder
"""
