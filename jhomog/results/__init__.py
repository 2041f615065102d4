"""What a fit found, as plain data that NumPy alone can evaluate."""
