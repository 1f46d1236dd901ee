"""Read tables as people have them."""
