"""Reading and writing: tables, grids, data products, tracing and downloads."""
