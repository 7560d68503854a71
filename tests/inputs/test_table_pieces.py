"""Predicting from a file in pieces gives what the whole gives."""

import gzip
import io

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import r2_score

from netqdsg.errors import InputError
from netqdsg.inputs import new_rows
from netqdsg.inputs.schema.schema import Schema
from netqdsg.inputs.tabular import pieces, regular
from netqdsg.problem.model import Model
from netqdsg.results.model_file import FittedModel
from netqdsg.results.predictions import Predictor

RANDOM, COUNT = np.random.default_rng(1), 600
FRAME = pd.DataFrame({"ward": ["east"] * 400 + ["süd", "west"] * 100, "x": np.arange(COUNT) / 8})
FRAME["y"] = (2 * FRAME.x + RANDOM.normal(0, 9, COUNT) + 1e6).round(2)
RIGHT = np.where(FRAME.ward == "west", np.nan, 2 * FRAME.x + 5 * (FRAME.ward == "süd") + 1e6)
WARDS = FittedModel(
    Model(), Schema("y", ["ward", "x"], {"ward": ["east", "süd"]}), np.array([5, 2, 1e6]), True
)
CSV, GERMAN = FRAME.to_csv(index=False), FRAME.to_csv(index=False, sep=";", decimal=",")
ARFF = "@relation r\n@attribute ward {east,süd,west}\n@attribute x real\n@attribute y real\n@data"
FILES = {
    "plain": (CSV, 403),
    "total": (CSV + "Total,5,5\n", 403),
    "title and source": ("New rows\n" + CSV + "Source: us\n", 404),
    "windows": (GERMAN.replace("\n", "\r\n").encode("cp1252"), 403),
    "old mac": (CSV.replace("\n", "\r"), 403),
    "utf-16, packed": (gzip.compress(CSV.replace(",", "\t").encode("utf-16"), mtime=0), 403),
    "padded quotes": (CSV.replace("süd", ' "süd"'), 403),
    "spaces": (CSV.replace(",", " "), 403),
    "arff": (ARFF + CSV[CSV.index("\n") :], 407),
    "parquet": (FRAME.to_parquet(), 402),
}


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(pieces, "LEAST_CHARACTERS", 1500)
    monkeypatch.setattr(regular, "_ARROW_FROM_CHARACTERS", 1000)
    monkeypatch.setattr(new_rows, "_PIECE_CELLS", 1200)


def predicted(fitted, path):
    predictor = Predictor(fitted)
    read = new_rows.rows_of_file(path, fitted.schema, {}, predictor.notes)
    values = [predictor.apply(rows).values for rows in read]
    assert len(values) > 2
    return np.concatenate(values), predictor


@pytest.mark.parametrize("kind", FILES)
def test_values_score_and_notes_are_those_of_all_rows(saved, kind):
    content, line = FILES[kind]
    values, predictor = predicted(WARDS, saved(content))
    assert len(values) == COUNT + (kind == "total")
    assert values[:COUNT] == pytest.approx(RIGHT, abs=1e-6, nan_ok=True)
    known = ~np.isnan(RIGHT)
    assert predictor.score == pytest.approx(r2_score(FRAME.y[known], RIGHT[known]), 1e-9)
    (note,) = (each for each in predictor.notes.texts() if "'west'" in each)
    assert f"{100 + (kind == 'total')} rows" in note
    assert f" {line}:" in note


def test_libsvm_and_npy_come_in_pieces(saved):
    text = "".join(f"0 1:{x}" + f" 3:{x}" * (x > 500) + "\n" for x in range(COUNT))
    model = FittedModel(Model(), Schema("label", ["1", "2", "3"]), np.array([1, 7, 2, 0.0]), True)
    right = [x * (3 if x > 500 else 1) for x in range(COUNT)]
    assert predicted(model, saved(text))[0].tolist() == right
    with pytest.raises(InputError, match="Line 601 has"):
        predicted(model, saved(text + "0 1:x\n"))
    np.save(stored := io.BytesIO(), FRAME[["x", "y"]].to_numpy())
    model = FittedModel(Model(), Schema("column2", ["column1"]), np.array([8, 0.0]), True)
    assert predicted(model, saved(stored.getvalue()))[0].tolist() == list(range(COUNT))


def test_later_pieces_settle_the_decimal_mark_and_keep_their_lines(saved):
    model = FittedModel(Model(), Schema("y", ["x"]), np.array([1, 0.0]), True)
    text = "note,x,y\n" + '"two\nlines","1,250",3\n' * COUNT
    assert set(predicted(model, saved(text + 'a,"1,250",0.5\n'))[0]) == {1250}
    assert set(predicted(model, saved(text + 'a,"1,250","0,5"\n'))[0]) == {1.25}
    with pytest.raises(InputError, match="--decimal"):
        predicted(model, saved(text))
    with pytest.raises(InputError, match="Line 602 has 'low'"):
        predicted(model, saved(CSV + "east,low,1\n" + CSV.partition("\n")[2]))
