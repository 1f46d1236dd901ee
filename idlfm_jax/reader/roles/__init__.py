"""Stage 3: decide which column is the subject, the signal, the time and the value."""
