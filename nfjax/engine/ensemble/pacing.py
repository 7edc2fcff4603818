"""Cuts slow segments into pieces of about a second, so that a run can stop between them."""

from nfjax.engine.ensemble.segments import Segment

PIECE_SECONDS = 1.0
# A call takes about this long without any steps. Counting it would cut fast loops for nothing.
CALL_SECONDS = 1e-3
# A GPU compiles each shape of segment apart, so pieces have only these numbers of steps or records.
PIECE_SIZES = (1, 5, 25, 100, 500)


class Pace:
    """How many steps of one loop fit into a piece, by the times measured so far."""

    def __init__(self) -> None:
        self.most_steps = 0  # until the first measurement

    def measure(self, steps: int, seconds: float) -> None:
        fitting = max(
            int(steps * PIECE_SECONDS / max(seconds - CALL_SECONDS, CALL_SECONDS / 10)), 1
        )
        if seconds > PIECE_SECONDS:
            self.most_steps = fitting
        else:
            # A quick piece is mostly the cost of the call, so it is no reason for shorter ones.
            self.most_steps = max(self.most_steps, fitting)


def next_piece(segment: Segment, step: int, most_steps: int) -> Segment:
    """Return the piece of the segment that begins at `step`, and has at most so many steps.

    Each step draws its noise from its own number, so where the cuts fall changes no trial.
    """
    if step == segment.first and segment.steps <= most_steps:
        return segment
    since_record = (step - segment.first) % segment.stride
    if since_record == 0 and segment.stride <= most_steps:
        intervals = _size_within(min(segment.end - step, most_steps) // segment.stride)
        return Segment(step, segment.stride, intervals, segment.recorded)
    to_record = segment.stride - since_record
    steps = _size_within(min(to_record, most_steps))
    return Segment(step, steps, 1, segment.recorded and steps == to_record)


def _size_within(limit: int) -> int:
    return max(size for size in PIECE_SIZES if size <= limit)
