"""What `--mask` needs of a network."""

from itertools import groupby

from netqdsg.errors import InputError
from netqdsg.graph.membership import Event
from netqdsg.inputs.wording import counted
from netqdsg.plan.job import Job
from netqdsg.plan.stage_graph import StageGraph

_FEWEST_NODES = 3


def too_few_to_mask(with_data: int) -> str | None:
    """A sentence that says why, if they are."""
    if with_data >= _FEWEST_NODES:
        return None
    return (
        f"--mask needs {_FEWEST_NODES} nodes with data, since each of two could take its own part "
        f"from the total, and there {'is' if with_data == 1 else 'are'} only "
        f"{counted(with_data, 'such node')}."
    )


def cannot_mask(job: Job, graph: StageGraph) -> str | None:
    """Likewise, for any reason. Sites' rows are counted once they have come."""
    if graph.split:
        return (
            "--mask needs a network in one piece, since each part would learn a total over "
            "only some of the nodes."
        )
    return too_few_to_mask(
        int((job.rows.counts[graph.present] > 0).sum()) if job.rows else len(graph.present)
    )


def refuse_unmaskable_network(job: Job) -> None:
    """Checks it as it starts, and after each round's planned events."""
    happened: list[Event] = []
    if reason := cannot_mask(job, StageGraph(job)):
        raise InputError(reason)
    for round_, events in groupby(job.events, lambda event: event.round):
        happened += events
        if reason := cannot_mask(job, StageGraph(job, happened)):
            raise InputError(f"After the events of round {round_:,}: {reason}")
