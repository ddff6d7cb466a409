"""Variables that follow the CF conventions, whether from a netCDF file or from an xarray object."""
