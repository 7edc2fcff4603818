"""The stochastic neural field, and its right-hand side on a grid."""

__all__: list[str] = []
