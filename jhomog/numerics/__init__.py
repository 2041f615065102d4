"""Arrays, grids and small linear algebra. Nothing here knows the equation."""
