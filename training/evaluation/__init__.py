"""Measure advice on held-out tasks, beside the baselines."""
