"""Joins what the senders and the receivers recorded into a row for each message."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from netqdsg.arrays import Bools, Floats, Ints, spans
from netqdsg.graph.entries import Entries
from netqdsg.protocol.timeline import EVERY_PEER, MOMENTS, NO_MESSAGE, STEP_TIMES, TABLES, unpack
from netqdsg.store.timeline import Piece

Table: TypeAlias = dict[str, Ints]
"""Columns by name. Times are microseconds from the first round."""
UNKNOWN = -1
# More than any header, and than the rounds that are recorded.
_KEYS = 1 << 26


def rows_of(table: Table, rows: Ints | Bools) -> Table:
    return {name: column[rows] for name, column in table.items()}


def _stacked(tables: Sequence[Table]) -> Table:
    return {name: np.concatenate([each[name] for each in tables]) for name in tables[0]}


def _read(pieces: Sequence[Piece], name: str) -> Table:
    """One of `TABLES` from all pieces, with each row's `piece` and `epoch`."""
    columns, place = TABLES[name], list(TABLES).index(name)
    parts = [unpack(piece.tables[place], len(columns)) for piece in pieces]
    table = dict(zip(columns, np.vstack([np.zeros((0, len(columns)), int), *parts]).T, strict=True))
    own = np.repeat(np.arange(len(pieces)), np.array([len(each) for each in parts], int))
    facts = [(x.epoch, x.rounds_before, round(1e6 * x.zero)) for x in pieces]
    epoch, before, zero = np.array(facts, int).reshape(-1, 3)[own].T
    for column in table:
        if column in MOMENTS:
            table[column] = np.maximum(table[column] + zero, 0)
        elif column in ("round", "key"):
            table[column] = table[column] + before * (table[column] >= 0)
    return table | {"piece": own, "epoch": epoch}


def steps_of(pieces: Sequence[Piece]) -> Table:
    """The nodes' rounds, by node and then in order."""
    steps = _read(pieces, "steps")
    steps = rows_of(steps, np.argsort(steps["node"], kind="stable"))
    # A new estimate of a clock's offset may set its times back a little.
    times = np.column_stack([steps[name] for name in STEP_TIMES])
    for own in np.split(times, np.flatnonzero(np.diff(steps["node"])) + 1):
        own[:] = np.maximum.accumulate(own.ravel()).reshape(own.shape)
    return steps | dict(zip(STEP_TIMES, times.T, strict=True))


def messages_of(pieces: Sequence[Piece], entries: Entries, counted: Floats) -> Table:
    """`link`, `epoch`, `round`, `size`, `sent` and `received`, in the order of sending.

    A `link` is a place in `entries.links`, and `counted` has the bytes that each has sent. The
    last rows may have no time at all: they hold the datagrams that belong to no message.
    """
    sends, receipts = _sends(pieces, entries), _read(pieces, "receipts")
    receipts["link"] = _links(entries, receipts["peer"], receipts["node"])
    receipts = rows_of(receipts, np.lexsort((receipts["received"], _identity(receipts, entries))))
    slack = round(2e6 * max((piece.clock_error for piece in pieces), default=0)) + 1
    senders = _match(
        (_identity(sends, entries), sends["written"]),
        (_identity(receipts, entries), receipts["received"] + slack),
    )
    found = senders != UNKNOWN
    received = np.full(len(sends["link"]), UNKNOWN)
    # Only the clocks' error can put a receipt before its sending.
    sent = sends["sent"][senders[found]]
    received[senders[found]] = np.maximum(receipts["received"][found], sent)
    instant = _read(pieces, "instant")
    instant["link"] = _links(entries, instant["node"], instant["peer"])
    used, at_once = (each["epoch"] * len(entries) + each["link"] for each in (sends, instant))
    sends["received"] = np.where(np.isin(used, at_once), sends["sent"], received)
    sends["sent"] = np.where(sends["key"] == NO_MESSAGE, UNKNOWN, sends["sent"])

    # A lost worker's records die with it. Under a barrier, its neighbours know the rounds.
    orphans = rows_of(receipts, ~found & (receipts["key"] >= 0))
    orphans |= {"round": orphans["key"], "sent": np.full(len(orphans["key"]), UNKNOWN)}
    names = ("link", "epoch", "round", "size", "sent", "received")
    table = _stacked([{name: each[name] for name in names} for each in (sends, orphans)])
    table = rows_of(table, _were_counted(table, counted))
    moments = np.where(table["sent"] == UNKNOWN, table["received"], table["sent"])
    return rows_of(table, np.lexsort((table["link"], table["round"], moments, moments == UNKNOWN)))


def _links(entries: Entries, senders: Ints, receivers: Ints) -> Ints:
    nodes = len(entries.nodes)
    return np.searchsorted(entries.ends @ np.array([nodes, 1]), senders * nodes + receivers)


def _identity(table: Table, entries: Entries) -> Ints:
    """The same at both ends of a message. With no barrier, a repeat may share it."""
    return (table["epoch"] * len(entries) + table["link"]) * _KEYS + table["key"] % _KEYS


def _sends(pieces: Sequence[Piece], entries: Entries) -> Table:
    """A row for each message, by identity and then by time."""
    table, degrees = _read(pieces, "sends"), entries.sizes - 1
    to_all = table["peer"] == EVERY_PEER
    single, shared = rows_of(table, ~to_all), np.flatnonzero(to_all)
    single["link"] = _links(entries, single["node"], single["peer"])
    copies = rows_of(table, np.repeat(shared, degrees[table["node"][shared]]))
    table = _stacked([single, copies | {"link": spans(degrees, table["node"][shared])}])
    table = rows_of(table, np.argsort(_identity(table, entries), kind="stable"))
    first = table["size"] >= 0
    sizes = np.bincount(np.cumsum(first) - 1, np.abs(table["size"])).astype(int)
    table = rows_of(table, first) | {"size": sizes}
    return rows_of(table, np.lexsort((table["written"], _identity(table, entries))))


def _match(sends: tuple[Ints, Ints], receipts: tuple[Ints, Ints]) -> Ints:
    """For each receipt: the latest send before it that has its identity, and no later receipt.

    Each pair holds the identities and the times, in order of those.
    """
    identities, times = (np.concatenate(each) for each in zip(sends, receipts, strict=True))
    is_send = np.lexsort((times, identities)) < len(sends[0])
    first = np.searchsorted(sends[0], receipts[0])
    known = first < np.searchsorted(sends[0], receipts[0], "right")
    first, latest = first[known], (np.cumsum(is_send)[~is_send] - 1)[known]
    # Going backwards within an identity, each must be at least 1 lower than the next.
    shift = first * len(first) - np.arange(len(first))
    lowered = np.minimum.accumulate((np.maximum(latest, first) + shift)[::-1])[::-1] - shift
    matches = np.full(len(known), UNKNOWN)
    matches[known] = np.where(lowered >= first, lowered, UNKNOWN)
    return matches


def _were_counted(table: Table, counted: Floats) -> Bools:
    """A message that only one end knows of is kept only if its link's count has room for it.

    It may have met a closed socket, or have been sent after its sender was last saved.
    """
    link, size = table["link"], table["size"]
    kept = (table["sent"] != UNKNOWN) & (table["received"] != UNKNOWN)
    room = counted - np.bincount(link[kept], size[kept], len(counted))
    doubtful = np.flatnonzero(~kept)
    doubtful = doubtful[np.argsort(link[doubtful], kind="stable")]
    totals = np.concatenate([[0], np.cumsum(size[doubtful])])
    on_earlier_links = totals[np.searchsorted(link[doubtful], link[doubtful])]
    kept[doubtful] = totals[1:] - on_earlier_links <= room[link[doubtful]]
    return np.asarray(kept)
