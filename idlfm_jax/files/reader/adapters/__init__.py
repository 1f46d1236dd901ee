"""Exports that are not plain tables. Each adapter makes a sheet of one, and the rest is as for any file."""
