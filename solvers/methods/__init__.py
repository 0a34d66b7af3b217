"""The solvers, one to a file. The registry imports every file here."""
