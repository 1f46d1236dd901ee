"""Choosing what a model is made of, and running batches over devices and processes. It knows no file."""
