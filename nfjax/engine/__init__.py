"""The planner, the three paths, the random streams and the ensemble loop."""

__all__: list[str] = []
