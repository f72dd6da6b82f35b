"""Helpers for every layer: files, tensors, checks of arguments and small algebra."""
