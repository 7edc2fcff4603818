"""Steady patterns, their stability, and the motion that weak noise gives them."""

__all__: list[str] = []
