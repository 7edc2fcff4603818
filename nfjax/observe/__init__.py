"""Trackers, and statistics that merge across blocks of trials."""

__all__: list[str] = []
