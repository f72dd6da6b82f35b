"""Optimize: the candidates that correct the advice, one family a file, and their weights."""

from ..common.aliases import forward

__getattr__ = forward(__name__)
