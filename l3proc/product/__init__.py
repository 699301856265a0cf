"""The files of one month: netCDF, picture and report."""
