"""The report: one page that needs no network."""

from html import escape

import xarray as xr

from ..summary import summarize, warnings


def render_report(dataset: xr.Dataset) -> str:
    """The page's HTML."""
    lines = "".join(f"<p>{escape(line)}</p>" for line in summarize(dataset) + warnings(dataset))
    return f'<!doctype html><meta charset="utf-8"><title>beamtrack</title>{lines}'
