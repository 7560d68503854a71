"""Deals rows as `run` would, into a file for each peer and one schema that reads them all."""

import csv
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from netqdsg.api.options import split_options
from netqdsg.api.prepare import prepare
from netqdsg.api.problem import Problem
from netqdsg.arrays import Ints
from netqdsg.cli.options import NETWORK, TABLE, without
from netqdsg.errors import InputError, listing
from netqdsg.inputs.schema.file import schema_to_json
from netqdsg.inputs.schema.schema import MISSING_CATEGORY, Schema
from netqdsg.inputs.table import Table
from netqdsg.inputs.tabular.features import MOST_LEVELS
from netqdsg.plan.job import Job
from netqdsg.results.folder import replacing, write_json
from netqdsg.settings import Settings

DEALING = (
    *without(NETWORK, "weights", "directed"),
    *TABLE,
    *("dimension", "rows_per_node", "partition", "loss", "seed"),
)
"""The options that decide which rows a node gets."""
_CSV = {"encoding": "utf-8", "separator": ",", "decimal": "point", "header": "1"}


def reading_options(problem: Problem, job: Job) -> dict[str, Any]:
    """What a peer needs, beside the schema, to read the file that it is dealt."""
    table, schema = problem._source, job.schema
    if not isinstance(table, Table):
        return dict(_CSV)
    if _is_libsvm(table):
        assert job.rows
        counts = enumerate(job.rows.counts)
        if empty := [job.topology.title(node) for node, count in counts if not count]:
            raise InputError(
                f"A LIBSVM file needs a row, and there is none for {listing(empty)}: "
                "use fewer nodes, or give the table as CSV."
            )
        return {}
    # Unless its own options say otherwise, a site takes values that it has few of for ids.
    options: dict[str, Any] = {
        "target": schema.target,
        "categorical": [x for x, each in schema.categories.items() if len(each) > MOST_LEVELS],
        "weight_column": table.weights is not None and _spare_name("row_weight", schema),
        "impute": table.imputes and "mean",
    }
    return _CSV | {name: each for name, each in options.items() if each}


def write_dealt_rows(options: dict[str, Any], files: Mapping[str, Path], schema_file: Path) -> None:
    """`options` are among `DEALING`, and `files` are by node."""
    problem, topology, rest = split_options(options)
    settings, table = Settings.of(rest), problem._source
    if isinstance(table, Table):
        # A table of the rows' numbers goes the same way as the rows, and says where each went.
        numbers = np.arange(len(table.target), dtype=float)[:, None]
        schema = table.own_schema()
        bare = replace(schema, columns=["row"], categories={})
        numbered = replace(table, features=numbers, feature_names=["row"], schema=bare)
        job = prepare(replace(problem, _source=numbered), topology, settings)
        assert job.rows
        order = job.rows.features[:, 0].astype(int)
        schema = replace(schema, classes=job.schema.classes, positive=job.schema.positive)
    else:
        job = prepare(problem, topology, settings)
        assert job.rows
        order, classifies = np.arange(len(job.rows.target)), job.model.row_loss().classifies
        schema = replace(job.schema, classes=["-1", "1"] if classifies else None)
        table = Table(job.rows.features, job.rows.target, schema.columns, schema.target)
    if job.topology.names != tuple(files):
        raise InputError("The nodes are no longer those of this file: run `netqdsg compose` again.")
    write = _write_libsvm if _is_libsvm(table) else _write_csv
    by_node = np.split(order, np.cumsum(job.rows.counts)[:-1])
    for path, places in zip(files.values(), by_node, strict=True):
        with replacing(path) as draft, open(draft, "w", encoding="utf-8", newline="") as file:
            write(file, table, schema, places)
    write_json(schema_file, {"format": 1} | schema_to_json(schema))


def _is_libsvm(table: Table) -> bool:
    return bool(table.last_line)


def _spare_name(name: str, schema: Schema) -> str:
    while name in (*schema.columns, schema.target):
        name += "_"
    return name


def _write_csv(file: TextIO, table: Table, schema: Schema, places: Ints) -> None:
    features = table.features[places]
    # A line that began with text could pass for a comment, or a total.
    columns: dict[str, NDArray[Any]] = {_spare_name("row", schema): places + 1}
    for name in schema.columns:
        if name in schema.categories:
            marks = features[:, schema.category_places[name]]
            levels = ["" if x == MISSING_CATEGORY else x for x in schema.categories[name]]
            numbers = marks @ np.arange(1, len(levels))
            columns[name] = np.array(levels, object)[numbers.astype(int)]
        else:
            cells = features[:, schema.number_places[name]]
            columns[name] = np.where(np.isnan(cells), "", cells.astype(object))
    if table.weights is not None:
        columns[_spare_name("row_weight", schema)] = table.weights[places]
    columns[schema.target] = table.target[places]
    writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows(zip(*(each.tolist() for each in columns.values()), strict=True))
    if not len(places):
        # A file needs a row, and one without a target is left out: the node only relays.
        writer.writerow([0] * (len(columns) - 1) + [""])


def _write_libsvm(file: TextIO, table: Table, schema: Schema, places: Ints) -> None:
    names = [*schema.columns, schema.target]
    parts = sparse.csr_array(table.features[places]), sparse.csr_array(table.target[places, None])
    cells = sparse.hstack(parts, format="csr")
    indices = [name for name in names if name != "label"]
    # Each file must span the same indices, even where its rows have only zeros.
    ends = dict.fromkeys((min(indices, key=int), max(indices, key=int)), 0.0)
    for start, stop in pairwise(cells.indptr.tolist()):
        own = (names[at] for at in cells.indices[start:stop].tolist())
        row = ends | dict(zip(own, cells.data[start:stop].tolist(), strict=True))
        label = row.pop("label", 0.0)
        print(label, *(f"{name}:{row[name]}" for name in sorted(row, key=int)), file=file)
