"""The methods that `--method` can name. Each is imported when it is first asked for."""

from collections.abc import Iterator, Mapping
from importlib import import_module

from netqdsg.errors import unknown
from netqdsg.methods.base import BaseMethod
from netqdsg.quantize.registry import QUANTIZERS

_HOMES = {
    "qdsg": "qdsg:Qdsg",
    "dsg": "qdsg:Dsg",
    "random": "baselines:Random",
    "growing": "baselines:Growing",
    "choco": "choco:Choco",
    "admm": "admm:Admm",
    "edge-admm": "edge_admm:EdgeAdmm",
    "tree": "tree.method:Tree",
    "primal-dual": "primal_dual:PrimalDual",
    "nids": "nids:Nids",
    "extra": "extra:Extra",
    "gradient-tracking": "gradient_tracking:GradientTracking",
    "push-pull": "push_pull:PushPull",
    "dual-averaging": "dual_averaging:DualAveraging",
    "mirror-descent": "mirror_descent:MirrorDescent",
}
_NAMES = {f"netqdsg.methods.{home}": name for name, home in _HOMES.items()}


def import_method(home: str) -> type[BaseMethod]:
    """The class `module:Class` of this package."""
    module, _, name = home.partition(":")
    method: type[BaseMethod] = getattr(import_module(f"netqdsg.methods.{module}"), name)
    return method


class _Methods(Mapping[str, type[BaseMethod]]):
    def __getitem__(self, name: str) -> type[BaseMethod]:
        return import_method(_HOMES[name])

    def __iter__(self) -> Iterator[str]:
        return iter(_HOMES)

    def __len__(self) -> int:
        return len(_HOMES)


METHODS = _Methods()


def get_method(name: str) -> type[BaseMethod]:
    """A built-in method's class, to subclass or to pass to `solve`.

    Args:
        name: As `--method` takes it, such as "nids".

    Raises:
        InputError: There is no such method.

    Example:
        >>> class Cautious(get_method("qdsg")):
        ...     def step(self, round_):
        ...         return super().step(round_) / 2
    """
    if not isinstance(name, str) or name not in METHODS:
        raise unknown("method", str(name), METHODS)
    return METHODS[name]


def name_of(kind: type | None) -> str | None:
    """A method's or quantizer's name in the tables, or `module:Class` for one of the user's."""
    if kind is None:
        return None
    path = f"{kind.__module__}:{kind.__qualname__}"
    return next((name for name, each in QUANTIZERS.items() if each is kind), _NAMES.get(path, path))
