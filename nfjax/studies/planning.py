"""What a run will take, on this machine or on a named GPU."""

from dataclasses import replace
from typing import Any

from nfjax.engine.ensemble.blocks import cards_of
from nfjax.engine.ensemble.campaign import Campaign
from nfjax.engine.ensemble.cards import SHEETS, named_card
from nfjax.engine.ensemble.executors import LocalExecutor
from nfjax.engine.ensemble.footprint import block_bytes, result_bytes
from nfjax.engine.ensemble.inspection import bytes_of, compiled_loop, traffic, usual_segment
from nfjax.studies.gradients.reverse import compiled_gradient, reverse_block
from nfjax.studies.gradients.variation import Variation
from nfjax.studies.job import Point
from nfjax.studies.point import laid_out


def resources(
    point: Point, variation: Variation | None, gpu: str | None, reverse: bool = False
) -> dict[str, Any]:
    """Under the keys of `nfjax plan --json`. With `reverse`, they are those of `make_ensemble`."""
    cards = [named_card(gpu)] if gpu else cards_of(point.experiment.run.device)
    point = replace(point, plan=(variation or point).plan, campaign=Campaign(LocalExecutor(cards)))
    run = point.experiment.run
    device = cards[0].device
    if variation and reverse:
        block = reverse_block(variation, cards[:1])
        blocks = -(-run.trials // block)
        steps = run.steps + run.settle_steps
        compiled = compiled_gradient(variation, device, block)
        memory = bytes_of(compiled)
    else:
        process, (_, workers, block) = laid_out(point, None, variation)
        blocks = -(-run.trials // block)
        steps = usual_segment(run).steps
        compiled = compiled_loop(process, run, device, block)
        quantities = point.experiment.quantities
        at_once = min(-(-workers // len(cards)), blocks)
        memory = at_once * block_bytes(process, run, quantities, device, block, compiled)
        if device.platform == "cpu":  # Results gather on the host, which is then the same memory.
            memory += result_bytes(process, run, quantities, block, at_once)
    found: dict[str, Any] = {
        "path": point.plan.method.name,
        "block": block,
        "blocks": blocks,
        "memory_bytes": memory,
    }
    if gpu:
        launches, syncs = traffic(compiled.as_text() or "", steps)
        # The host also waits once at the end of each segment.
        found |= {
            "device_bytes": SHEETS[gpu].memory,
            "launches_per_step": launches / steps,
            "syncs_per_step": (syncs + 1) / steps,
        }
    return found
