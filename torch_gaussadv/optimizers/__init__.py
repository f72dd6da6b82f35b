"""Optimize: the candidates that correct the advice, one family a file, and their weights."""
