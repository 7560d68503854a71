"""Judges how a `Trial` ended, against a fit of the pooled rows that owes nothing to the package."""

import json
from dataclasses import dataclass
from functools import cache
from itertools import combinations

import networkx as nx
import numpy as np

RIGHT = "right"
LATE = "right, but one came back too late and said so"
HAD_IT = "right, but one was killed after saving it, started again, and timed out"
SPLIT = "split for good, and said so"
SAID_SO = "no answer, and said so"
UNACCEPTABLE = "unacceptable"
# The greatest error in a coefficient, by method. `qdsg` is judged by its objective instead.
_TOLERANCE = {"tree": 1e-3}
_USUAL_TOLERANCE = 5e-3
# One way, for TCP's handshake, ours and the greetings, with the links' jitter.
_HANDSHAKE_TRIPS = 10


@dataclass
class Verdict:
    ending: str
    detail: str = ""


@dataclass
class Pooled:
    rows: int
    coefficients: dict[str, float]
    standard_errors: dict[str, float]
    objective: object


def pooled_fit(rows, loss, l2):
    """By Newton's method."""
    age, dose, ward, target = map(np.array, zip(*rows, strict=True))
    columns = {"age": age, "dose": dose}
    columns |= {f"ward={each}": ward == each for each in sorted(set(ward))[1:]}
    names = [*columns, "intercept"]
    x = np.column_stack([*columns.values(), np.ones(len(rows))])
    penalty, w = l2 * np.append(np.ones(len(columns)), 0), np.zeros(len(names))
    for _ in range(12):
        if loss == "logistic":
            chance = 1 / (1 + np.exp(-x @ w))
            slopes, curvatures = chance - target, chance * (1 - chance)
        else:
            slopes, curvatures = 2 * (x @ w - target), np.full(len(rows), 2.0)
        hessian = x.T * curvatures @ x + np.diag(penalty)
        w = w - np.linalg.solve(hessian, x.T @ slopes + penalty * w)

    def objective(coefficients):
        w = np.array([coefficients[name] for name in names])
        losses = np.logaddexp(0, x @ w) - target * (x @ w) if logistic else (x @ w - target) ** 2
        return losses.sum() + penalty @ w**2 / 2

    logistic = loss == "logistic"
    spread = 1 if logistic else 2 * np.sum((x @ w - target) ** 2) / (len(rows) - len(names))
    errors = np.sqrt(spread * np.diag(np.linalg.inv(hessian)))
    return Pooled(len(rows), *(dict(zip(names, v, strict=True)) for v in (w, errors)), objective)


def _flaw(result, pooled, options):
    """What is wrong with a result that is called converged, if anything."""
    found, wanted = result["coefficients"], pooled.coefficients
    if result["rows"] != pooled.rows or found.keys() != wanted.keys():
        return "other rows or columns"
    if "tol" in options:
        gap = pooled.objective(found) / pooled.objective(wanted) - 1
        return "" if gap <= options["tol"] else f"a relative gap of {gap:.2g}"
    error = np.max([abs(found[name] - wanted[name]) for name in wanted])
    if not error <= _TOLERANCE.get(result["method"], _USUAL_TOLERANCE):
        return f"a coefficient off by {error:.2g}"
    errors = result["standard_errors"] or {}
    if options.get("standard_errors") and not all(
        abs(errors.get(name, 0) / each - 1) < 1e-2 for name, each in pooled.standard_errors.items()
    ):
        return "wrong standard errors"
    return ""


def results_of(trial):
    """By process, for those that printed one."""
    return {x: json.loads("".join(x.printed)) for x in trial.world.processes if x.printed}


def _never_acceptable(trial, results):
    options, names = trial.scenario.options, trial.scenario.names

    @cache
    def pooled(present):
        rows = [row for name in present for row in trial.tables[name]]
        return pooled_fit(rows, options["loss"], options.get("l2", 0))

    yield from (f"a traceback: {text}" for text in trial.tracebacks)
    yield from (f"a hang at {name!r}" for name in trial.hung)
    converged = {each: result for each, result in results.items() if result["converged"]}
    for process, result in converged.items():
        if flaw := _flaw(result, pooled(tuple(result["present"])), options):
            yield f"a wrong answer at {process.name!r}: {flaw}"
        absent = set(names) - set(result["present"])
        if absent and options["on_loss"] == "wait":
            yield f"{sorted(absent)} left out under --on-loss wait"
        if absent and not any("leaves out" in each for each in result["warnings"]):
            yield f"{sorted(absent)} left out with no warning"
        if any(link <= absent and trial.stayed_linked(link) for link in trial.scenario.delays):
            yield f"converged at {process.name!r}, though {sorted(absent)} hold another part"
    parts = {frozenset(result["present"]) for result in converged.values()}
    if any(one.isdisjoint(other) for one, other in combinations(parts, 2)):
        yield "two parts both converged"
    for process in _survivors(trial):
        if not (result := results.get(process)):
            if not (process.status and process.error):
                yield f"{process.name!r} ended with no result and no error"
            continue
        model = json.loads((trial.folder_of(process.name) / "out" / "model.json").read_text())
        if any(model[key] != result[key] for key in ("coefficients", "converged")):
            yield f"model.json at {process.name!r} is not what it printed"
        if bool(process.status) != (result["status"] == "split"):
            yield f"{process.name!r} exited with {process.status} when {result['status']}"


def _survivors(trial):
    processes = (host.process for host in trial.network.hosts.values())
    return [each for each in processes if each and each.status is not None]


def _came_too_late(process, trial, results):
    """Every neighbour that had the result exited before a link to it could have been made."""

    def in_reach(other):
        link = frozenset((other.name, process.name))
        if link not in trial.scenario.delays or link in trial.cut_for_good:
            return False
        handshake = _HANDSHAKE_TRIPS * trial.scenario.delays[link]
        return other.ended > process.started + handshake

    told_why = process not in results and "--join-timeout" in process.error
    returned = process.started > trial.scenario.starts[process.name] + 1e-3
    answered = any(result["converged"] for result in results.values())
    return told_why and returned and answered and not any(map(in_reach, results))


def judge(trial):
    results = results_of(trial)
    if flaw := next(_never_acceptable(trial, results), None):
        return Verdict(UNACCEPTABLE, flaw)
    left = nx.Graph(tuple(link) for link in trial.scenario.delays if link not in trial.cut_for_good)
    left.add_nodes_from(trial.scenario.names)
    left.remove_nodes_from(trial.gone)
    survivors = _survivors(trial)
    without = [each for each in survivors if not results.get(each, {}).get("converged")]
    if left and not nx.is_connected(left):
        return Verdict(SPLIT, "" if without else "all had the answer before it")
    if survivors and not without:
        answers = {tuple(results[each]["present"]) for each in survivors}
        return Verdict(RIGHT, "" if len(answers) == 1 else "for different sets of peers")
    had_it = {each.name for each, result in results.items() if result["converged"]}
    if without and all(each.name in had_it for each in without):
        return Verdict(HAD_IT)
    # A peer whose rows are in the answer is owed the model, however late it comes back.
    owed = {name for result in results.values() for name in result["present"]} - had_it
    if without and all(_came_too_late(x, trial, results) and x.name not in owed for x in without):
        return Verdict(LATE)
    if 2 * len(trial.gone) >= len(trial.scenario.names):
        return Verdict(SAID_SO, "half of the peers or more never came back")
    if any(link <= trial.gone for link in trial.scenario.delays):
        return Verdict(SAID_SO, "two neighbours never came back")
    if len(without) < len(survivors):
        return Verdict(SAID_SO, "some peers missed the answer")
    return Verdict(SAID_SO, "the fit gave up")
