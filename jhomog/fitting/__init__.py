"""A problem in, a Fit out: the choice of engine, each engine's link to the inference layer, and the warnings."""
