"""`model.json`: a fitted model, with all that is needed to apply it to new rows."""

import contextlib
import itertools
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from netqdsg import __version__
from netqdsg.arrays import Floats
from netqdsg.errors import InputError
from netqdsg.inputs.files import naming
from netqdsg.inputs.schema.file import FORMAT, read_json, schema_from_json, schema_to_json
from netqdsg.inputs.schema.schema import Schema
from netqdsg.inputs.tabular.choice import made_distinct
from netqdsg.problem.labels import with_classes
from netqdsg.problem.model import Model
from netqdsg.results.folder import claim_folder, dump_json, replacing, write_json
from netqdsg.system import make_private_folder

MODEL_FILE = "model.json"
_MODEL_KEYS = ("loss", "huber_delta", "quantile", "l1", "l2", "box", "ball", "simplex", "intercept")


def coefficient_names(model: Model, schema: Schema) -> list[str]:
    """Intercepts come last. With more than two classes, each name starts with its class."""
    names, spare = list(schema.feature_names), "intercept (column)"
    if model.intercept:
        while spare in names:
            spare += "_"
        names = [spare if name == "intercept" else name for name in names]
    if not (model.classes and schema.classes):
        return names + ["intercept"] * model.intercept
    slopes = [f"{each}: {name}" for each in schema.classes[-model.slope_sets :] for name in names]
    return made_distinct(
        slopes + [f"{each}: intercept" for each in schema.classes[1:]] * model.intercept
    )


@dataclass(frozen=True, eq=False)
class FittedModel:
    model: Model
    schema: Schema
    coefficients: Floats
    converged: bool
    whole: bool = True
    """False if it was pieced together from a result of release 1, which kept no schema."""

    def to_json(self) -> dict[str, Any]:
        names, categories = coefficient_names(self.model, self.schema), self.schema.categories
        return {
            "format": 1 if self.schema.without_base is None else FORMAT,
            "netqdsg": __version__,
            "converged": self.converged,
            "model": {key: getattr(self.model, key) for key in _MODEL_KEYS},
            "schema": schema_to_json(self.schema),
            "base_categories": {
                name: levels[0]
                for name, levels in categories.items()
                if name != self.schema.without_base
            },
            "coefficients": dict(zip(names, self.coefficients.tolist(), strict=True)),
        }

    def save(self, path: Path) -> None:
        write_json(path, self.to_json())


def read_model(path: Path) -> FittedModel:
    cells = read_json(path)
    with naming(path):
        return model_from_json(cells)


def model_from_json(cells: dict[str, Any]) -> FittedModel:
    if not {"model", "schema", "coefficients", "converged"} <= cells.keys():
        raise InputError(f"This is no model: give a {MODEL_FILE}, or a run's folder.")
    schema = schema_from_json(cells["schema"])
    try:
        options = {key: cells["model"][key] for key in _MODEL_KEYS}
        options["box"] = options["box"] and tuple(map(float, options["box"]))
        model = Model(**options)
        model = with_classes(model, schema.classes) if schema.classes else model
        bases = cells.get("base_categories", schema.categories)
        baseless = (name for name in schema.categories if name not in bases)
        schema = replace(schema, without_base=next(baseless, None))
        names, given = coefficient_names(model, schema), cells["coefficients"]
        # By name, since a tool that rewrites JSON may sort its keys.
        values = np.array([given[name] for name in names], float)
        if len(given) != len(names) or values.ndim != 1:
            raise ValueError("its coefficients are not its schema's")
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"The model is damaged ({reason}): copy it again.") from None
    return FittedModel(model, schema, values, cells["converged"] is True)


def model_of_result(cells: dict[str, Any]) -> FittedModel | None:
    """For a run of release 1, which has no `model.json`. Each feature is taken for a column."""
    settings, names = cells["settings"], list(cells["coefficients"])
    if not (names and (cells["rows"] or settings.get("sites"))) or len(cells["classes"] or ()) > 2:
        return None
    intercept = names[-1] == "intercept" and settings.get("intercept", True)
    model = Model(loss=settings.get("loss", "quadratic"), intercept=intercept)
    target = settings.get("target", "")
    schema = Schema("" if str(target).isdecimal() else target, names[: len(names) - intercept])
    schema = replace(schema, classes=cells["classes"], missing=settings.get("missing", []))
    values = np.array(list(cells["coefficients"].values()), float)
    return FittedModel(model, schema, values, cells["converged"], whole=False)


def save_beside_earlier(fitted: FittedModel, folder: Path) -> Path:
    """Writes the folder's `model.json`. Another model that is there moves to `model-N.json`."""
    with contextlib.suppress(OSError):  # `claim_folder` explains it.
        # By default it is the site's state folder.
        make_private_folder(folder)
    claim_folder(folder, overwrite=True)
    path = folder / MODEL_FILE
    # Sites that were started in one folder all save at the same moment.
    with replacing(path, shared=True) as draft:
        dump_json(draft, fitted.to_json())
        with contextlib.suppress(FileNotFoundError):
            if path.read_bytes() != draft.read_bytes():
                places = (folder / f"model-{number}.json" for number in itertools.count(1))
                path.rename(next(place for place in places if not place.exists()))
    return path
