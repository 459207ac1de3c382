"""The default calibration: the state from the shipped network, then the forcing and the thickness from the change.

errors       judges each year's observations by their scatter
forcing      gives the unknowns a prior
model        runs a glacier under them
learning     fits the forcing
calibration  calls them all, corrects the latest thickness with a filter, and forecasts
"""
