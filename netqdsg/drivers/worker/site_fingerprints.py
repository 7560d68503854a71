"""The hashes by which a run knows that a site still has the rows that it began with."""

from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np

from netqdsg.errors import InputError
from netqdsg.inputs.schema.agreement import Agreement
from netqdsg.inputs.site.part import SitePart
from netqdsg.inputs.site.table import SiteTable
from netqdsg.store.fingerprint import digest


def fingerprint_alone(table: SiteTable) -> str:
    """It orders sites that claim no node, and is how format 1 knows a site's rows."""
    if not table.alone:
        return ""
    part = table.alone.part
    try:
        agreement = Agreement([part.summary()], ["this site"])
        rows = part.encode(agreement.schema([part.select(agreement.select([])[0])]))
    except InputError:
        # The other sites' rows, or the coordinator's options, may yet make sense of it.
        return ""
    return digest(rows.features, rows.target)


@lru_cache(maxsize=1)
def _key(part: SitePart) -> np.ndarray:
    """It never leaves the site, and takes all the cells that the site offers to guess."""
    return np.array([digest(*(part.alone or part).part.all_cells())])


def _extent(part: SitePart, key: np.ndarray) -> str:
    return f"{part.last_line} {digest(key)[:16]} "


def fingerprint_in_use(part: SitePart, earlier: str) -> str:
    """The table's last line, a hash of the table, and a hash of the rows in use.

    The last has a key, because the coordinator can select so few cells that it could try all their
    values. Earlier releases gave it alone and with no key, and their runs still get that.
    """
    cells = part.part.cells()
    if earlier and " " not in earlier and not part.policy and digest(*cells)[:16] == earlier:
        return earlier
    key = _key(part)
    return _extent(part, key) + digest(key, *cells)[:16]


def as_it_was(table: SiteTable, options: Mapping[str, Any], earlier: str) -> SitePart | None:
    """The table without the rows added since it gave the `earlier` fingerprint, if it ever did.

    So the coordinator cannot cut the table at a line of its own choice.
    """
    line, _, rest = earlier.partition(" ")
    if not (rest and line.isdecimal()) or (table.alone and table.alone.last_line <= int(line)):
        return None
    with suppress(InputError):
        part = table.up_to(int(line)).read(options)
        if earlier.startswith(_extent(part, _key(part))):
            return part
    return None
