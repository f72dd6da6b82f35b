"""Plots, CSV files and pages."""
