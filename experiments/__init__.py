"""The paper's studies and their rivals. Run `python -m experiments list` to see them.

Imports here are relative, since the wheel holds this folder under another name, for `idlfm.compare`.
"""
