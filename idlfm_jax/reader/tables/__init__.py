"""Stage 2: find the table in a file of any format, as named columns of text."""
