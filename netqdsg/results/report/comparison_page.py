"""The report of a comparison."""

from pathlib import Path

from netqdsg.results.report import comparison_words
from netqdsg.results.report.comparison import Comparison, Setting, fewest_bytes, soonest
from netqdsg.results.report.comparison_figures import (
    MOST_PANELS,
    draw_settings,
    panels_of,
    pens,
    plots_of,
)
from netqdsg.results.report.page import embedded, panel, write_page
from netqdsg.results.style import styled


def write_comparison_report(folder: Path, comparison: Comparison) -> Path:
    def image(settings: list[Setting], column: str, plot: str) -> str:
        axes = panel()
        draw_settings(axes, comparison, settings, column, plot)
        return embedded(axes)

    with styled():
        images = {
            name: [
                (plot, image(each, column, plot))
                for column in dict.fromkeys([comparison.measure, *comparison.plots])
                for plot in plots_of(comparison)
                for each in panels_of(settings, plot)
            ]
            for name, settings in list(comparison.networks.items())[:MOST_PANELS]
        }
    return write_page(
        folder,
        "comparison.html",
        comparison=comparison,
        networks=comparison.networks,
        images=images,
        pens=pens(comparison),
        soonest=soonest,
        fewest_bytes=fewest_bytes,
        say=comparison_words,
    )
