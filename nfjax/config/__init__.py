"""From TOML and formulas to a model and a study."""

__all__: list[str] = []
