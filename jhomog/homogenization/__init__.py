"""Effective coefficients of media whose fine scale is known."""
