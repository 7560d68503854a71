"""One look for every plot. Users' text is never read as mathematics."""

import contextlib
import math
import threading
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import matplotlib
from cycler import cycler
from matplotlib import font_manager, ticker
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from netqdsg.results.folder import replacing

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
DASHES = ("-", "--", "-.", ":")
# For scripts that matplotlib's own font lacks, where one of these is installed.
_SPARE_FONTS = ("Noto Sans CJK JP", "Hiragino Sans", "Microsoft YaHei", "Arial Unicode MS")
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_FOR_A_PAPER: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.linewidth": 0.6,
    "grid.linewidth": 0.5,
    "legend.borderpad": 0.1,
    "legend.labelspacing": 0.3,
    "savefig.dpi": 300,
}
_NO_DATE: dict[str, Any] = {".svg": {"Date": None}, ".pdf": {"CreationDate": None}}
# matplotlib's settings are global, and runs may end in several threads at once.
_DRAWING = threading.RLock()


@contextlib.contextmanager
def styled(paper: bool = False) -> Iterator[None]:
    """Make and save figures inside this. For a `paper`, they are printed at their own size."""
    installed = {font.name for font in font_manager.fontManager.ttflist}
    look = matplotlib.rc_context(
        {
            "axes.prop_cycle": cycler(color=COLOURS),
            "axes.spines.top": False,
            "axes.spines.right": False,
            "axes.grid": True,
            "axes.axisbelow": True,
            "grid.alpha": 0.25,
            "font.family": ["sans-serif", *(name for name in _SPARE_FONTS if name in installed)],
            "font.size": 10,
            "legend.frameon": False,
            "lines.linewidth": 1.6,
            "figure.constrained_layout.use": True,
            "savefig.dpi": 150,
            "svg.hashsalt": "netqdsg",
            "text.usetex": False,
            # Publishers refuse the Type 3 fonts that are the default.
            "pdf.fonttype": 42,
            "ps.fonttype": 42,
            **(_FOR_A_PAPER if paper else {}),
        }
    )
    with _DRAWING, look, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        yield


class PaperFigure(Figure):
    """Keeps its fonts and resolution when the user saves it, outside `styled`."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with styled(paper=True):
            super().savefig(*arguments, **options)


def fixed_figure(width: float, height: float) -> Figure:
    """For margins set by hand. A layout engine would draw everything twice."""
    with matplotlib.rc_context(
        {"figure.constrained_layout.use": False, "figure.autolayout": False}
    ):
        return Figure(figsize=(width, height))


def literal(text: str) -> str:
    """For a label that holds a user's text. Axis ticks need mathtext, so it stays switched on."""
    return "".join(letter if letter.isprintable() else " " for letter in text).replace("$", r"\$")


def power_of_ten(value: float) -> str:
    """A tick's label without mathtext, which takes longer than all the rest of a plot."""
    if 1e-2 <= value < 1e4:
        return f"{value:.4g}"
    digits, exponent = f"{value:.2e}".split("e")
    power = "10" + str(int(exponent)).translate(_RAISED)
    return power if digits == "1.00" else f"{float(digits):g}×{power}"


def log_ticks(axis: Axis, spell: Callable[[float], str], most: int = 5) -> None:
    """A few round ticks for a logarithmic axis, once its limits are set."""
    low, high = axis.get_view_interval()
    decades = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    for multiples in ((1,), (1, 3), (1, 2, 5), (1, 1.5, 2, 3, 5, 7)):
        ticks = [m * 10.0**d for d in decades for m in multiples if low <= m * 10.0**d <= high]
        if len(ticks) >= 2:
            break
    else:
        ticks = [t for t in ticker.MaxNLocator(3).tick_values(low, high) if low <= t <= high]
    apart = ticks[:1]
    for tick in ticks:
        if math.log(tick / apart[-1]) >= math.log(high / low) / most:
            apart.append(tick)
    axis.set_major_locator(ticker.FixedLocator(apart))
    axis.set_major_formatter(lambda value, place: spell(value))
    axis.set_minor_locator(ticker.NullLocator())


def save_figure(figure: Figure, path: Path) -> None:
    with replacing(path) as draft:
        figure.savefig(draft, metadata=_NO_DATE.get(path.suffix))
