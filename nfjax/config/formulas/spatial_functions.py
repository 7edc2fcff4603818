"""The functions over space that only measures and events may use."""

from nfjax.config.formulas.formula import Operation
from nfjax.observe.spatial import Space

_ARGUMENTS = {"at": 2, "amplitude": 2, "phase": 2}
_NAMES = "integral average largest smallest argmax at amplitude phase centred spectrum"
SPATIAL_FUNCTIONS = {
    name: Operation(getattr(Space, name), _ARGUMENTS.get(name, 1)) for name in _NAMES.split()
}


def spatial_name(operation: Operation) -> str:
    """Return the name of a function over space, or "" for any other operation."""
    return next((name for name, known in SPATIAL_FUNCTIONS.items() if known is operation), "")
