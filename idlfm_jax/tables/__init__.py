"""Labels, clocks and units: a table to arrays, once, and back. It knows no solver and no process."""
