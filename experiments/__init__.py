"""The paper's studies and their rivals. Run `python -m experiments list` to see them."""
