"""What both reports are made with: templates that escape all text, and embedded figures."""

import base64
import functools
import io
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from netqdsg import __version__
from netqdsg.inputs.wording import counted
from netqdsg.results import words
from netqdsg.results.folder import write_bytes
from netqdsg.results.style import fixed_figure

REPORT = "report.html"


def _milliseconds(value: float | None) -> str:
    return words.duration(None if value is None or value != value else value / 1e3)


@functools.cache
def _templates() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.globals["version"] = __version__
    templates.filters.update(
        size=words.size,
        duration=words.duration,
        gap=words.gap,
        number=words.number,
        saving=words.saving,
        width=words.width,
        counted=counted,
        whole="{:,.0f}".format,
        percent="{:.1%}".format,
        ms=_milliseconds,
        name=words.shortened,
    )
    return templates


def write_page(folder: Path, template: str, **cells: Any) -> Path:
    page = _templates().get_template(template).render(cells)
    write_bytes(folder / REPORT, page.encode(errors="backslashreplace"))
    return folder / REPORT


def panel(width: float = 3.7, height: float = 2.9) -> Axes:
    figure = fixed_figure(width, height)
    left, bottom, right, top = 0.82 / width, 0.52 / height, 0.24 / width, 0.2 / height
    return figure.add_axes((left, bottom, 1 - left - right, 1 - bottom - top))


def embedded(axes: Axes) -> str:
    """The figure as an image's address. Its text stays text, so the browser finds the fonts."""
    figure, svg = axes.figure, io.BytesIO()
    assert isinstance(figure, Figure)
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(svg, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
