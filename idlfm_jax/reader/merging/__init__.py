"""Stage 5: label and parse the values, join the files into one long table, and describe it."""
