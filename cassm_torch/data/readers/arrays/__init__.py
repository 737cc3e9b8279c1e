"""NumPy, HDF5 and MATLAB files."""
