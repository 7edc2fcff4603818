"""Questions asked of a model."""

__all__: list[str] = []
