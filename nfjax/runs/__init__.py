"""Running a config, and storing its results."""

__all__: list[str] = []
