"""NetCDF files and tables."""
