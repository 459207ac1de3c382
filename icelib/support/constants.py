"""The release, and the physical constants of real glaciers. Units are metres, years and MPa."""

RELEASE = "0.6.0"

DAYS_PER_YEAR = 365.25
ICE_DENSITY = 917.0  # kg/m³
WATER_DENSITY = 1028.0  # kg/m³, of the sea
DENSITY_RATIO = ICE_DENSITY / WATER_DENSITY
ICE_WEIGHT = ICE_DENSITY * 9.81e-6  # MPa/m

HIGHEST_SEA = 4.0  # m; tides, sea ice and the geoid's error stay under this
# With no mask and no picks, a shelf is known by being low and flat.
HIGHEST_SHELF = 130.0  # m, the freeboard of 1200 m of ice
STEEPEST_SHELF = 2e-3
SHORTEST_SHELF = 5e3  # m
