"""The paper's calibration of a flowline, and the settings that lead from it toward the default."""
