"""A hash of all that a run depends on, the user's code included, that is the same in any process.

A pickle would not do: it names a class in place of its code, and differs from run to run.
"""

import copyreg
import dis
import functools
import hashlib
import importlib.util
import io
import site
import sys
import sysconfig
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import fields, replace
from pathlib import Path
from types import CodeType, FunctionType, MappingProxyType, ModuleType
from typing import Any

import numpy as np
from scipy import sparse

from netqdsg.experiments.compare.entries import Entry, Jobs

_PACKAGE = Path(__file__).resolve().parents[2]
_LIBRARIES = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
_PLAIN = (str, bytes, int, float, complex, bool, type(None), type(...))
_NO_STATE = (io.IOBase, type(threading.Lock()), type(threading.RLock()))
# Python adds these to a class, some only once it is pickled.
_NOT_CODE = {"__dict__", "__weakref__", "_abc_impl", "__slotnames__", "__firstlineno__"}
_NOT_CODE |= {"__doc__", "__annotations__", "__dataclass_fields__", "__dataclass_params__"}


def run_keys(jobs: Jobs, entries: Iterable[Entry]) -> list[str | None]:
    """None for a run that cannot be recognized, or cannot be prepared."""
    problem = _hash(_sources(), replace(jobs.problem, _options=None))
    objectives: dict[int, str | None] = {}
    keys: list[str | None] = []
    last = job = None
    for entry in entries:
        if not (last and last.same_but_for(entry, "step_size", "param")):
            last, job = entry, _job_hash(jobs, entry, objectives)
        # The job has the start's numbers, without the timings of a `Result`.
        keys.append(problem and job and _hash(problem, job, replace(entry.settings, start=None)))
    return keys


def _job_hash(jobs: Jobs, entry: Entry, objectives: dict[int, str | None]) -> str | None:
    """Of what was read from the files that settings only name, or that a factory opened.

    `objectives` keeps the hash of a factory's objectives, by their number.
    """
    try:
        job = jobs.unsolved(entry.topology, entry.settings)
    except Exception:
        return None
    if (size := job.topology.size) not in objectives:
        objectives[size] = _hash(job.extensions.factory and job.evaluator and job.evaluator.pooled)
    # The problem and the settings stand for the others.
    left_out = ("settings", "rows", "held_out", "evaluator", "schema", "extensions", "method")
    parts = [getattr(job, each.name) for each in fields(job) if each.name not in left_out]
    # Which built-in method `auto` takes may depend on the step, and the settings tell that.
    plugins = (job.method, job.extensions.quantizer) if job.extensions.has_plugin else ()
    return objectives[size] and _hash(objectives[size], parts, plugins)


@functools.cache
def _sources() -> bytes:
    """Our own code, which a researcher may edit with no change of version."""
    hashed = hashlib.sha256()
    for file in sorted(_PACKAGE.rglob("*.py")):
        hashed.update(file.read_bytes())
    return hashed.digest()


def _hash(*values: object) -> str | None:
    try:
        return _Hasher(values).digest
    except Exception:
        return None


class _Hasher:
    def __init__(self, value: object) -> None:
        self._hashed = hashlib.sha256()
        self._seen: dict[int, tuple[int, object]] = {}
        """By id: each object's place, and itself so that the id is not used again."""
        self._add(value)
        self.digest = self._hashed.hexdigest()[:32]

    def _add(self, value: Any) -> None:
        kind = type(value)
        if kind in _PLAIN:
            self._hashed.update(f"{value!a},".encode())
        elif kind is tuple:
            self._add_all("tuple", value)
        elif kind is np.ndarray and not value.dtype.hasobject:
            self._add((str(value.dtype), value.shape))
            self._hashed.update(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
        elif id(value) in self._seen:
            self._add(("again", self._seen[id(value)][0]))
        else:
            self._seen[id(value)] = len(self._seen), value
            self._add_all(kind.__name__, _parts(value))

    def _add_all(self, kind: str, parts: Iterable[Any]) -> None:
        self._hashed.update(f"{kind}(".encode())
        for part in parts:
            self._add(part)
        self._hashed.update(b")")


def _parts(value: Any) -> Iterable[Any]:
    """What the value is made of."""
    if type(value) is list:
        return tuple(value)
    if type(value) in (dict, MappingProxyType):
        return tuple(value.items())
    if isinstance(value, set | frozenset):
        return sorted(_Hasher(each).digest for each in value)
    if isinstance(value, ModuleType):
        return [value.__name__, library_version(value.__name__) or _file_of(value.__name__)]
    if isinstance(value, CodeType):
        return value.co_code, value.co_consts, value.co_names, value.co_exceptiontable
    if isinstance(value, FunctionType):
        return _function_parts(value)
    if isinstance(value, type):
        if library := library_version(value.__module__):
            return value.__module__, value.__qualname__, library
        members = [(name, each) for name, each in vars(value).items() if name not in _NOT_CODE]
        return value.__qualname__, value.__bases__, *members
    if isinstance(value, property):
        return value.fget, value.fset
    if isinstance(value, functools.cached_property):
        return [value.func]
    if isinstance(value, staticmethod | classmethod | functools._lru_cache_wrapper):
        return [value.__wrapped__]
    if isinstance(value, _NO_STATE):
        return [getattr(value, "name", None) if isinstance(value, io.IOBase) else None]
    if sparse.issparse(value):
        rows = sparse.csr_array(value)
        return rows.shape, rows.data, rows.indices, rows.indptr
    if (torch := sys.modules.get("torch")) and isinstance(value, torch.Tensor):
        # Its pickle holds an address.
        return str(value.dtype), value.detach().cpu().double().numpy()
    return _reduced(value)


def _function_parts(function: FunctionType) -> Iterator[Any]:
    space = function.__globals__
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    yield function.__qualname__, function.__defaults__, function.__kwdefaults__, *cells
    if library := library_version(space.get("__name__", "")):
        yield function.__module__, library
        return
    yield function.__code__
    names, imports, attributes = _names_in(function.__code__)
    yield from ((name, library_version(name) or _file_of(name)) for name in imports)
    for name in filter(space.__contains__, names):
        yield name, (used := space[name])
        if isinstance(used, ModuleType) and not library_version(used.__name__):
            yield [vars(used)[each] for each in attributes if each in vars(used)]


@functools.cache
def _names_in(code: CodeType) -> tuple[list[str], list[str], list[str]]:
    """The globals that it reads, the modules that it imports, and the attributes that it uses."""
    found: tuple[list[str], list[str], list[str]] = [], [], []
    places = {"LOAD_GLOBAL": 0, "LOAD_NAME": 0, "IMPORT_NAME": 1, "LOAD_ATTR": 2, "LOAD_METHOD": 2}
    for instruction in dis.get_instructions(code):
        if instruction.opname in places:
            found[places[instruction.opname]].append(instruction.argval)
        elif isinstance(instruction.argval, CodeType):
            for names, inner in zip(found, _names_in(instruction.argval), strict=True):
                names += inner
    return found


def _reduced(value: Any) -> Iterator[Any]:
    """As pickle takes it apart, but without what it has only cached."""
    registered = copyreg.dispatch_table.get(type(value))
    reduced = registered(value) if registered else value.__reduce_ex__(4)
    if isinstance(reduced, str):
        yield reduced
        return
    for part in reduced:
        if isinstance(part, Iterator):
            part = list(part)
        elif isinstance(part, Mapping):
            cached = functools.cached_property
            kind = type(value)
            part = {k: v for k, v in part.items() if not isinstance(getattr(kind, k, 0), cached)}
        yield part


def _origin(module: str) -> str | None:
    """The module's file, without importing it."""
    if module in sys.modules:
        return getattr(sys.modules[module], "__file__", None)
    with suppress(ImportError, ValueError):
        spec = importlib.util.find_spec(module.partition(".")[0])
        return spec.origin if spec else None
    return None


def library_version(module: str) -> str | None:
    """The version of an installed module, or None if it is the user's own."""
    package = module.partition(".")[0]
    if package == "__main__":
        return None
    known = package == "netqdsg" or package in sys.builtin_module_names
    if not (known or (_origin(module) or _origin(package) or "").startswith(_LIBRARIES)):
        return None
    # Not by getattr, since some libraries warn of that.
    names = getattr(sys.modules.get(package), "__dict__", {})
    return f"version {names.get('__version__', '')}"


def _file_of(module: str) -> bytes | None:
    with suppress(OSError):
        return Path(_origin(module) or "").read_bytes()
    return None
