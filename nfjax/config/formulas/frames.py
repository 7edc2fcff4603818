"""What each part of a formula runs over, and from where its x counts.

A field lies in the fixed frame of the domain, and `centred` moves it to the frame of the tracked
position. A formula of x alone fits either, so it takes the frame of the profile beside it.
"""

from collections.abc import Mapping
from enum import Enum

from nfjax._core.errors import InputError
from nfjax.config.formulas.formula import Node
from nfjax.config.formulas.spatial_functions import SPATIAL_FUNCTIONS, spatial_name


class Frame(Enum):
    NUMBER = "one number"
    EITHER = "a formula of x alone"
    FIXED = "a profile that is not centred"
    CENTRED = "a centred profile"
    SPECTRUM = "a spectrum"


class FrameFinder:
    """Finds the frames within one formula, and refuses those that do not go together.

    Args:
        named: The frame of each name that is not one number.

    Attributes:
        beside_x: The frames of the profiles that it has seen combined with a formula of x alone.
        reduces_x: Whether it has seen a function over space of such a formula, as in integral(x).
    """

    def __init__(self, named: Mapping[str, Frame]) -> None:
        self.named = named
        self.beside_x: set[Frame] = set()
        self.reduces_x = False

    def frame_of(self, node: Node) -> Frame:
        """Return the frame of a node's value."""
        if isinstance(node, str):
            return self.named.get(node, Frame.NUMBER)
        if not isinstance(node, tuple):
            return Frame.NUMBER
        frames = [self.frame_of(argument) for argument in node[1:]]
        if node[0] in SPATIAL_FUNCTIONS.values():
            return self._over_space(spatial_name(node[0]), frames)
        return self._combined(set(frames))

    def _over_space(self, function: str, frames: list[Frame]) -> Frame:
        if function == "centred":
            if frames[0] is Frame.CENTRED:
                raise InputError("", "it centres a profile that is centred already", "Do so once")
            return Frame.CENTRED
        if frames[0] is Frame.EITHER:
            self.reduces_x = True
        if function == "at":
            if frames == [Frame.CENTRED, Frame.EITHER]:
                self.beside_x.add(Frame.CENTRED)
            return frames[1]
        return Frame.SPECTRUM if function == "spectrum" else Frame.NUMBER

    def _combined(self, frames: set[Frame]) -> Frame:
        """Return the frame of an operation that acts point by point."""
        varying = frames - {Frame.NUMBER}
        if Frame.SPECTRUM in varying and len(varying) > 1:
            cause = "it combines a spectrum with a profile, point by point"
            raise InputError("", cause, "Turn one of them into a number first")
        definite = varying - {Frame.EITHER}
        if len(definite) > 1:
            raise InputError(
                "",
                "it combines a centred profile with one that is not, so their points lie at "
                "different places",
                "Put both in centred(...), or turn one into a number first",
            )
        if Frame.EITHER in varying:
            self.beside_x |= definite
        return next(iter(definite or varying), Frame.NUMBER)

    def frame_of_lone_x(self, frames_differ: bool) -> Frame:
        """Return the frame for x where no profile is beside it, once the formula has been seen.

        It is that of the formula's other x, so that integral(w*centred(u))/integral(w) is a
        weighted mean for any w of x. Only on a line do the frames' coordinates differ.
        """
        if frames_differ and self.reduces_x and len(self.beside_x) > 1:
            raise InputError(
                "",
                "x stands both beside a centred profile and beside one that is not, so it is "
                "unclear which is meant where it stands alone",
                "Make the part in which it stands alone a measure of its own",
            )
        return Frame.CENTRED if Frame.CENTRED in self.beside_x else Frame.FIXED
