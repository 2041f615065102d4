"""Plots, the printed summary and the HTML page."""
