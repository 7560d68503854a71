"""The methods that `--method` can name."""

from netqdsg.methods.admm import Admm
from netqdsg.methods.base import BaseMethod
from netqdsg.methods.baselines import Growing, Random
from netqdsg.methods.choco import Choco
from netqdsg.methods.dual_averaging import DualAveraging
from netqdsg.methods.edge_admm import EdgeAdmm
from netqdsg.methods.extra import Extra
from netqdsg.methods.gradient_tracking import GradientTracking
from netqdsg.methods.mirror_descent import MirrorDescent
from netqdsg.methods.nids import Nids
from netqdsg.methods.primal_dual import PrimalDual
from netqdsg.methods.push_pull import PushPull
from netqdsg.methods.qdsg import Dsg, Qdsg
from netqdsg.methods.tree.method import Tree

METHODS: dict[str, type[BaseMethod]] = {
    "qdsg": Qdsg,
    "dsg": Dsg,
    "random": Random,
    "growing": Growing,
    "choco": Choco,
    "admm": Admm,
    "edge-admm": EdgeAdmm,
    "tree": Tree,
    "primal-dual": PrimalDual,
    "nids": Nids,
    "extra": Extra,
    "gradient-tracking": GradientTracking,
    "push-pull": PushPull,
    "dual-averaging": DualAveraging,
    "mirror-descent": MirrorDescent,
}
