"""Stage 1: find the files, and turn their bytes into text."""
