"""Made-up glaciers and data products, for teaching and for tests against a known truth."""
