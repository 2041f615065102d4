"""This package turns a problem into a Fit. It chooses an engine, runs the fitting loop and gathers the warnings."""
