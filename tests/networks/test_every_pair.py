"""Each method on each kind of network: what the manual says, and that subclasses get the same."""

import re

import numpy as np
import pytest
from network_cases import DOCS, LEFT, TASK, Tracking, bits_of, options_for, run
from unreliable_problems import Distance

from netqdsg import InputError, Method, Problem, get_method, get_quantizer
from netqdsg.methods.networks import NetworkKind
from netqdsg.methods.registry import METHODS
from netqdsg.quantize.registry import QUANTIZERS

NETWORKS = list(map(str, NetworkKind))
ON_THE_SIMPLEX = Problem.from_arrays(TASK.features, TASK.target, nodes=TASK.owners, simplex=True)


def manual_table():
    """For each method and network: yes, warns or no."""
    text = (DOCS / "unreliable.md").read_text()
    header, _, *rows = re.search(r"(?m)^\| Method \|(.*\n)(\|.*\n)+", text)[0].splitlines()
    networks, table = re.findall("`(.*?)`", header), {}
    for row in rows:
        names, *cells = (cell.strip() for cell in row.strip("|").split("|"))
        for name in re.findall("`(.*?)`", names):
            table |= {(name, net): cell.lower() for net, cell in zip(networks, cells, strict=True)}
    return table


def outcome(method, name, network, folder):
    problem = ON_THE_SIMPLEX if name == "mirror-descent" else TASK.problem
    try:
        return run(method, problem, bits=4, rounds=28, samples=0, **options_for(network, folder))
    except InputError as error:
        return str(error).split(" ", 1)[1]


def test_the_manual_lists_every_pair():
    names = [*METHODS, "Method"]
    assert manual_table().keys() == {(name, network) for name in names for network in NETWORKS}


@pytest.mark.parametrize("network", NETWORKS)
@pytest.mark.parametrize("name", [*METHODS, "Method"])
def test_a_pair_does_as_the_manual_says_and_so_does_an_empty_subclass(name, network, tmp_path):
    parent = Tracking if name == "Method" else get_method(name)
    found, by_subclass = (
        outcome(each, name, network, tmp_path) for each in (parent, type("Mine", (parent,), {}))
    )
    if isinstance(found, str):
        assert (manual_table()[name, network], by_subclass) == ("no", found)
        other = re.fullmatch(f"cannot run under {network}, since .+: use --method (.+?),.*", found)
        assert outcome(other[1], name, network, tmp_path).rounds == 28
        return
    warns = any(f" under {network}: " in warning for warning in found.warnings)
    assert manual_table()[name, network] == ("warns" if warns else "yes")
    assert bits_of(by_subclass) == bits_of(found)
    assert len(by_subclass.warnings) == len(found.warnings)
    assert np.isfinite(found.z).all()
    assert found.present == (LEFT if network == "--events" else list(TASK.graph))


@pytest.mark.parametrize("name", QUANTIZERS)
@pytest.mark.parametrize("options", [{"method": "admm"}, {"method": "qdsg", "barrier": "none"}])
def test_an_empty_subclass_of_a_quantizer_gives_its_bits(name, options):
    mine = type("Mine", (get_quantizer(name),), {})
    ours, theirs = (run(quantizer=each, rounds=12, **options) for each in (name, mine))
    assert (bits_of(theirs), theirs.bits) == (bits_of(ours), ours.bits)


def test_a_subclass_of_admm_that_changes_the_update_is_the_one_that_runs():
    class Frozen(get_method("admm")):
        def update(self, state, round_, sent, disagreement):
            return state

    assert "relaxation" in run("admm", rounds=1).parameters
    assert run(Frozen, rounds=9).x.tolist() == run(Frozen, rounds=1).x.tolist()


@pytest.mark.parametrize(("getter", "name"), [(get_method, "nid"), (get_quantizer, "qsdg")])
def test_an_unknown_name_gets_the_nearest(getter, name):
    with pytest.raises(InputError, match=r"did you mean '(nids|qsgd)'"):
        getter(name)


def test_a_plug_in_gives_its_own_reason_and_its_own_warning():
    class Choosy(Tracking):
        @classmethod
        def unfit_for(cls, network):
            return "it counts its neighbours" if network == "--varying" else None

        @classmethod
        def caveat_for(cls, network):
            return "nobody has tried it"

    with pytest.raises(InputError, match="since it counts its neighbours: use --method edge-admm"):
        run(Choosy, varying="cycle")
    assert (
        "--on-loss continue: nobody has" in run(Choosy, on_loss="continue", rounds=2).warnings[-1]
    )


class Averaging(Method):
    bounded = False

    def start(self):
        return {"x": np.tile(self.local.nodes[:, None] ** 2.0, self.local.shape[1])}

    def update(self, state, round_, sent, disagreement):
        return {"x": sent - disagreement}


@pytest.mark.parametrize("runtime", ["sim", "actors"])
def test_on_one_way_links_a_node_weighs_all_that_it_hears_alike(runtime, tmp_path):
    options = options_for("--directed", tmp_path)
    graph, problem = options["topology"], Problem.synthetic(1, box=(None, None))
    hears = np.eye(6) + [[graph.has_edge(str(j), str(i)) for j in range(6)] for i in range(6)]
    expected = np.linalg.matrix_power(hears / hears.sum(axis=1)[:, None], 7) @ np.arange(6.0) ** 2
    result = run(Averaging, problem, quantizer="none", rounds=7, runtime=runtime, **options)
    np.testing.assert_allclose(result.x[:, 0], expected, rtol=1e-13)
    links = result.records["links"]
    ends = zip(links["sender"], links["receiver"], strict=True)
    assert (links["sent_bytes"] > 0).tolist() == [graph.has_edge(*each) for each in ends]


@pytest.mark.parametrize("method", ["qdsg", "nids", Tracking])
def test_with_no_barrier_and_no_delay_a_method_takes_the_barriers_steps(method):
    free, in_step = (
        run(method, quantizer="none", rounds=30, barrier=x) for x in ("none", "global")
    )
    np.testing.assert_allclose(free.z, in_step.z, atol=1e-12)


def test_with_no_barrier_a_slow_node_weighs_no_more_than_the_others():
    # If its step stayed longer than theirs, the gap would not close at all.
    options = {"step": "harmonic", "barrier": "none", "link": "delay=1ms", "slow": "5=12ms"}
    early, late = (TASK.gap(run("qdsg", rounds=rounds, **options)) for rounds in (300, 1200))
    assert late < early / 3


@pytest.mark.parametrize("network", ["--barrier none", "--directed"])
def test_a_biased_fixed_point_is_not_converged_even_with_no_central_solve(network, tmp_path):
    points = [Distance(np.full(2, 3.0 * node)) for node in range(6)]
    result = run("nids", Problem.from_objectives(points, 2), **options_for(network, tmp_path))
    assert np.ptp(result.z, axis=0).max() < 1e-6 < 0.01 < abs(result.z[0, 0] - 7.5)
    assert (result.status, result.converged) == ("stalled", False)
    assert "gradients do not cancel" in result.warnings[0]
