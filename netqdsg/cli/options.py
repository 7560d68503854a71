"""The options that commands share. None has a default here: `Settings` and `Model` hold those."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import click

from netqdsg.cli.output import note
from netqdsg.errors import InputError
from netqdsg.inputs.reading_options import READING_OPTIONS
from netqdsg.settings import flag

Options = dict[str, dict[str, Any]]


def value(metavar: str, help: str, kind: Any = str, **more: Any) -> dict[str, Any]:
    return {"metavar": metavar, "help": help, "type": kind, **more}


def switch(help: str) -> dict[str, Any]:
    return {"is_flag": True, "default": None, "help": help}


NETWORK: Options = {
    "topology": value("SPEC", "A file, a ready name, zoo:Abilene, ring:16, grid:4x4, ..."),
    "radius": value("R", "Joins a file of positions.", float),
    "largest_component": switch("Keeps the graph's largest part."),
    "directed": switch("Keeps links one-way, from the first node of a pair to the second."),
    "format": value("NAME", "The topology file's format, where it cannot be told."),
    "weights": value("RULE", "lazy-metropolis (default), metropolis, max-degree, or given."),
}
TABLE: Options = {
    "data": value(
        "FILE",
        "A table, or given again, one for each node. Without: the paper's synthetic problem.",
        multiple=True,
    ),
    "target": value("C", "The column to predict, by name or number from 1. Default: the last."),
    "features": value("C,C", "The columns to use. Default: all others."),
    "drop": value("C,C", "Columns to leave out."),
    "node_column": value("C", "Names each row's node. Default: rows are dealt evenly."),
    "missing": value("TEXT", "One more spelling of a missing cell.", multiple=True),
    "impute": value("mean", "Fills missing features from the mean, or as a category of text."),
    "positive": value("A,B|'>N'", "For a classifier: the targets of the positive class."),
    "weight_column": value("C", "Holds each row's weight."),
    "schema": value("FILE", "JSON that fixes the target, the columns and their categories."),
    **{name: value("TEXT", text) for name, text in READING_OPTIONS.items()},
}
PROBLEM: Options = {
    "dimension": value("D", "Variables of the synthetic problem (10) or your own.", int),
    "rows_per_node": value("M", "Rows of the synthetic problem on each node (1).", int),
    "partition": value(
        "RULE", "How rows are dealt: shuffled, sorted or dirichlet=0.3. Default: in order."
    ),
    "problem": value("MODULE:FACTORY", "Objectives of your own, or a PyTorch problem."),
    "loss": value(
        "NAME", "quadratic (default), absolute, huber, quantile, poisson, logistic or hinge."
    ),
    "quantile": value("Q", "The one that --loss quantile fits (0.5).", float),
    "huber_delta": value("DELTA", "Where the Huber loss turns linear (1).", float),
    "l1": value("W", "Adds W·‖w‖₁ to the objective.", float),
    "l2": value("W", "Adds W·‖w‖²/2 to the objective.", float),
    "box": value("LO HI", "Bounds each coefficient.", float, nargs=2),
    "ball": value("R", "Bounds the coefficients' length.", float),
    "simplex": switch("Keeps the coefficients from 0 up, adding up to 1."),
    "no_intercept": switch("Fits no intercept."),
    "no_standardize": switch("Works in the table's own variables."),
}
ASSESSMENT: Options = {
    "test_fraction": value("F", "Each node holds out this share of its rows, to score on.", float),
    "standard_errors": switch("Adds up the nodes' Hessians for the coefficients' standard errors."),
}
METHOD: Options = {
    "method": value(
        "NAME",
        "auto (default), tree, admm, edge-admm, push-pull, primal-dual, qdsg, dsg, nids, extra, "
        "gradient-tracking, choco, random, growing, dual-averaging, mirror-descent, or "
        "MODULE:CLASS.",
    ),
    "bits": value("B", "Bits for each coordinate, 1 to 32 (8; tree chooses its own).", int),
    "quantizer": value(
        "NAME", "adaptive, damped, qsgd, top-k, rand-k, low-rank, none, or MODULE:CLASS."
    ),
    "range": value("RULE", "For qdsg: auto (default), paper, clipped, or a number for γ."),
    "step": value("NAME", "sqrt (default) for A/√(k+1), harmonic for A/(k+1), or constant."),
    "step_size": value("A", "By default it comes from the data.", float),
    "start": value("MODEL", "Starts from a model.json or a run's folder."),
    "batch_size": value(
        "B", "Rows in each minibatch, under qdsg, dsg and choco. Default: all.", int
    ),
    "local_steps": value("S", "Their steps between exchanges (1).", int),
    "collect_bits": value(
        "B", "Bits for each of a neural network's final weights (32, which rounds nothing).", int
    ),
    "param": value(
        "NAME=NUMBER", "Sets a parameter of the method or the quantizer.", multiple=True
    ),
    "rounds": value("K", "The most rounds to run.", int),
    "tol": value("T", "Stops when the residuals are below T; 0 runs all rounds.", float),
    "target_gap": value("G", "Stops at this relative gap to a central optimum.", float),
    "mask": switch("Masks each node's sums, so that no party sees more than totals. Needs tree."),
    "seed": value(
        "S", "Fixes generated data and graphs, held-out rows, rounding and emulation (0).", int
    ),
}
EMULATION: Options = {
    "barrier": value(
        "MODE",
        "global (default): the coordinator gates rounds. local: neighbours do. none: nodes step "
        "on what has arrived.",
    ),
    "link": value(
        "SPEC",
        "Emulates links: delay=20ms,jitter=2ms,rate=1Mbit,loss=1%, a preset (lan, wan, lte, "
        "satellite, lora), distance, or topology. For a radio: sf=7,duty=1%,broadcast. "
        "For TCP: cubic. To replay a recorded link, in Mahimahi's format or CSV: trace=FILE.",
    ),
    "coordinator_link": value("SPEC", "The same for the links to the coordinator."),
    "slow": value("NODE=TIME", "Slows a node in each round, as in 3=5ms.", multiple=True),
    "timeline": switch(
        "Records when each message left and arrived, and what each node waited for."
    ),
}
RUNTIME: Options = {
    "runtime": value("NAME", "tcp (default), udp, actors or sim."),
    "workers": value("N", "Worker processes.", int),
    "multiplex": switch("One socket for each pair of workers."),
    "isolate": switch("Each node does its own arithmetic, and shares no array with another."),
    "launcher": value("NAME", "local (default), or ray for an existing Ray cluster."),
    "samples": value(
        "N", "Curve points each time the rounds double (4, or 0 for long vectors).", int
    ),
}
FAULTS: Options = {
    "varying": value("RULE", "The links that each round uses: matching, cycle, or drop=30%."),
    "events": value("FILE.csv", "Makes nodes leave and join, and links go down and up."),
    "on_loss": value(
        "MODE", "When a worker is gone: wait (default) and roll back, or continue without it."
    ),
    "checkpoint_seconds": value(
        "S", "Between checkpoints (5, unless they cost too many bytes).", float
    ),
    "round_timeout": value("S", "A round's deadline (60, plus emulated time).", float),
    "heartbeat_timeout": value("S", "Silence after which a peer counts as dead (20).", float),
    "join_timeout": value("S", "How long to wait for the other side (300).", float),
    "restarts": value("N", "Recoveries in a row before giving up (5).", int),
    "no_relay": switch("Never sends a link's messages through the coordinator."),
}
TLS: Options = {
    "tls_cert": value("FILE", "This end's certificate."),
    "tls_key": value("FILE", "Its key."),
    "tls_ca": value("FILE", "The authority that signed every end's certificate."),
}
FOLDER: Options = {
    "out": value("DIR", "Where to save. Default: a new folder under runs/."),
    "overwrite": switch("Replaces what an earlier run left in --out."),
}
JSON: Options = {"json": switch("Prints one JSON object, and all else on standard error.")}
CONFIG: Options = {"config": value("FILE.toml", "Holds these options. The command line wins.")}

_STOPPING = ("rounds", "tol", "target_gap")
_KEYWORDS = {
    *("loss", "method", "quantizer", "range", "step", "weights"),
    *("runtime", "barrier", "on_loss"),
}
PLURALS = {
    "method": "methods",
    "barrier": "barriers",
    "runtime": "runtimes",
    "topology": "topologies",
    "link": "links",
    "seed": "seeds",
}
"""Further spellings that `compare` takes for its lists."""
RUN: Options = NETWORK | TABLE | PROBLEM | ASSESSMENT | METHOD | EMULATION | RUNTIME | FAULTS | TLS


HEADINGS: dict[str, Iterable[str]] = {
    "The network": NETWORK,
    "The table": TABLE,
    "The problem": PROBLEM,
    "How good the fit is": ASSESSMENT,
    "The method": [name for name in METHOD if name not in _STOPPING],
    "When to stop": _STOPPING,
    "Slow links and the barrier": EMULATION,
    "Where it runs": RUNTIME,
    "Faults": FAULTS,
    "TLS": TLS,
    "Files and output": [*FOLDER, "no_save", *JSON, *CONFIG],
}


class GroupedCommand(click.Command):
    """A command whose `--help` lists its options under `HEADINGS`."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        heading_of = {name: heading for heading, names in HEADINGS.items() for name in names}
        sections: dict[str, list[tuple[str, str]]] = {each: [] for each in ("Options", *HEADINGS)}
        for parameter in self.get_params(ctx):
            if line := parameter.get_help_record(ctx):
                sections[heading_of.get(parameter.name or "", "Options")].append(line)
        for heading, lines in sections.items():
            if lines:
                with formatter.section(heading):
                    formatter.write_dl(lines)


class NotingOption(click.Option):
    """If it takes one value and is given several, the last counts, and a note says so."""

    @property
    def _takes_one(self) -> bool:
        return not (self.multiple or self.is_flag)

    def add_to_parser(self, parser: Any, ctx: click.Context) -> None:
        # The parser keeps every value only for an option that takes several.
        takes_several, self.multiple = self.multiple, not self.is_flag
        super().add_to_parser(parser, ctx)
        self.multiple = takes_several

    def handle_parse_result(
        self, ctx: click.Context, opts: Mapping[str, Any], args: list[str]
    ) -> tuple[Any, list[str]]:
        values = opts.get(self.name or "")
        if self._takes_one and isinstance(values, list):
            last = values[-1]
            if len(set(values)) > 1:
                spelled = " ".join(last) if isinstance(last, tuple) else last
                note(f"{self.opts[0]} is given {len(values)} times, and the last counts: {spelled}")
            opts = {**opts, self.name or "": last}
        return super().handle_parse_result(ctx, opts, args)


def pick(options: Options, *names: str) -> Options:
    return {name: options[name] for name in names}


def without(options: Options, *names: str) -> Options:
    return {name: each for name, each in options.items() if name not in names}


def accepts(options: Options) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        for name, attributes in reversed(options.items()):
            function = click.option(flag(name), cls=NotingOption, **attributes)(function)
        return function

    return decorate


def given(values: dict[str, Any]) -> dict[str, Any]:
    """What the user set, on the command line or in `--config`, under the names that Python uses."""
    options = {name: each for name, each in values.items() if each is not None and each != ()}
    if path := options.pop("config", None):
        options = _from_config(path, values) | options
    for name in ("intercept", "standardize"):
        if options.pop(f"no_{name}", False):
            options[name] = False
    for name in options.keys() & _KEYWORDS:
        if isinstance(options[name], str) and ":" not in options[name]:
            options[name] = options[name].strip().lower()
    if len(options.get("data", ())) == 1:
        options["data"] = options["data"][0]
    if "param" in options:
        options["param"] = dict(map(_parameter, options["param"]))
    return options


def _from_config(path: str, accepted: Iterable[str]) -> dict[str, Any]:
    """One file can serve several commands, so each passes over the others' keys."""
    from netqdsg.inputs.config import read_config

    context = click.get_current_context()
    parameters = {parameter.name: parameter for parameter in context.command.params}
    known = {*RUN, *FOLDER, *JSON, *accepted, *PLURALS.values(), "intercept", "standardize"}
    cells = read_config(path, known - {"config"})
    for name in ("intercept", "standardize"):
        if name in cells:
            cells[f"no_{name}"] = not click.BOOL(cells.pop(name))
    options = {}
    for name in cells.keys() & parameters.keys():
        parameter = parameters[name]
        try:
            options[name] = parameter.type_cast_value(context, _as_typed(cells[name], parameter))
        except click.BadParameter as error:
            raise InputError(f"In {path}, {flag(name)[2:]}: {error.message}") from None
    return {name: each for name, each in options.items() if each is not False}


def _as_typed(cell: Any, parameter: click.Parameter) -> Any:
    """A TOML value as it would be typed, so that 4.5 is no more a count of bits in a file."""
    if isinstance(cell, dict):
        pairs = [f"{key}={each}" for key, each in cell.items()]
        return pairs if parameter.multiple else ",".join(pairs)
    items = [str(item) for item in (cell if isinstance(cell, list) else [cell])]
    if parameter.nargs > 1 and len(items) == 1:
        return items[0].replace(",", " ").split()
    return items if parameter.multiple or parameter.nargs > 1 else ",".join(items)


def _parameter(text: str) -> tuple[str, float]:
    name, _, number = text.partition("=")
    try:
        return name.strip().replace("-", "_"), float(number)
    except ValueError:
        raise InputError(f"--param {text} is not a setting: write it as rho=2.5.") from None
