"""`netqdsg predict`"""

import csv
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from netqdsg.cli.options import JSON, TABLE, accepts, given, pick, value
from netqdsg.cli.output import note, show, show_json
from netqdsg.errors import InputError
from netqdsg.inputs.reading_options import READING_OPTIONS

if TYPE_CHECKING:
    from netqdsg.results.model_file import FittedModel
    from netqdsg.results.predictions import Predictions

_OPTIONS = {
    "data": value("FILE", "The rows. If they have the target, they are scored.", required=True),
    "out": value("FILE.csv", "Where to write. Default: standard output, unless --json."),
    "target": value("C", "The column to score against, if it has another name here."),
    **pick(TABLE, "missing", *(name for name in READING_OPTIONS if name != "categorical")),
    **JSON,
}


@click.command("predict")
@click.argument("model", metavar="MODEL")
@accepts(_OPTIONS)
def command(model: str, **values: Any) -> int:
    """Apply a model.json, or a saved run's model, to new rows."""
    from dataclasses import replace
    from tempfile import TemporaryDirectory

    from netqdsg.inputs.new_rows import rows_of_file
    from netqdsg.inputs.wording import counted
    from netqdsg.problem.scores import score_name
    from netqdsg.results.folder import csv_text, replacing
    from netqdsg.results.predictions import Predictor

    options = given(values)
    file, as_json = Path(options.pop("data")).expanduser(), options.pop("json", False)
    out = _claimed(options.pop("out")) if "out" in options else None
    fitted = _open(Path(model).expanduser())
    if target := options.pop("target", None):
        fitted = replace(fitted, schema=replace(fitted.schema, target=target))
    predictor, name = Predictor(fitted), score_name(fitted.model)
    # Nothing is shown or replaced until the last row has been read.
    with ExitStack() as stack:
        if out:
            draft = stack.enter_context(replacing(out))
        else:
            draft = Path(stack.enter_context(TemporaryDirectory())) / "predictions.csv"
        text = stack.enter_context(
            open(draft, "w+", encoding="utf-8", errors="backslashreplace", newline="")
        )
        with predictor.explaining():
            for place, rows in enumerate(
                rows_of_file(file, fitted.schema, options, predictor.notes)
            ):
                found = predictor.apply(rows)
                if out or not as_json:
                    text.write(csv_text(_columns(fitted, found), header=not place))
        notes = predictor.notes.texts()
        notes += ["The fit of this model did not converge."] * (not fitted.converged)
        for line in notes:
            note(line)
        if not predictor.made:
            raise InputError("No row can be predicted, for the reasons above.")
        if target and not predictor.scored:
            raise InputError(f"No row has a value of the target {target!r} to score against.")
        text.seek(0)
        while not out and (lines := text.readlines(2**20)):
            show("".join(lines).removesuffix("\n"))
    score, scored = predictor.score, predictor.scored
    summary = f"Predicted {predictor.made:,} of {counted(predictor.rows, 'row')}."
    if score is not None:
        figure = f"Accuracy {score:.2%}" if name == "accuracy" else f"R² {score:.4f}"
        summary += f" {figure} on {counted(scored, 'row')}."
    if as_json:
        scores = {name: score, "scored": scored} if scored else {}
        show_json({"rows": predictor.rows, "predicted": predictor.made, **scores, "notes": notes})
    elif out:
        show(f"{summary} Wrote {out}")
    else:
        note(summary)
    return 0


def _open(path: Path) -> "FittedModel":
    from netqdsg.results.model_file import MODEL_FILE, read_model
    from netqdsg.results.predictions import require_model
    from netqdsg.results.saved import load

    if not path.is_dir():
        return require_model(read_model(path))
    if (path / MODEL_FILE).exists():
        return require_model(read_model(path / MODEL_FILE))
    return require_model(load(path)._model)


def _claimed(name: str) -> Path:
    """Earlier predictions may be replaced, and nothing else."""
    path = Path(name).expanduser()
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: give --out a file's name, in a folder that exists.")
    if path.exists():
        with open(path, encoding="utf-8", errors="replace") as file:
            first, *others = next(csv.reader([file.readline(1 << 16)]), None) or [""]
        ours = first == "prediction" and all(each.startswith("probability") for each in others)
        if path.stat().st_size and not ours:
            raise InputError(
                f"{path} exists, and holds more than predictions: choose another --out."
            )
    return path


def _columns(fitted: "FittedModel", found: "Predictions") -> dict[str, Any]:
    values = found.values.tolist()
    if fitted.model.row_loss().classifies:
        # Beside a row with no prediction, a label such as 1 has become 1.0.
        values = [
            int(each) if isinstance(each, float) and each.is_integer() else each for each in values
        ]
    columns = {"prediction": values}
    if found.chances is not None and fitted.model.classes:
        names = (f"probability_{label}" for label in fitted.schema.classes or ())
        columns |= dict(zip(names, found.chances.T, strict=True))
    elif found.chances is not None:
        columns["probability"] = found.chances[:, 1]
    return columns
