"""Readers of images and grids. `io/arrays.py` chooses among them."""
