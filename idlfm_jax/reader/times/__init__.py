"""Stage 4: parse the times, and keep the rows that have one."""
