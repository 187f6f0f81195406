import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from beamtrack.io.exports.formats import export_results
from beamtrack.io.report import channel_plots, panels, plots
from beamtrack.io.report.page import render_report
from beamtrack.io.report.view import View, status_spans
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.notes import Note
from beamtrack.pipeline.settings import LocalizationSettings, Settings

AWKWARD = "a <b>bold</b> & </script> <!-- {{ name }}"
PLAN = Settings(localization=LocalizationSettings(floor_plan=[(290, 0, 320, 0), (320, 0, 320, 20)]))
FLAGS = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
FLAGS += " --disable-component-update --disable-sync --dump-dom"


@pytest.fixture(scope="module")
def long_results(invent):
    results = invent(100_000, 7, failed=(54_321,), joint=False)
    results["true_x"].values[77_777] += 5
    return results


@pytest.fixture(scope="module")
def browsed(invent, network, tmp_path_factory):
    """What Chromium shows of several reports, from one start of the browser."""
    if not (browser := shutil.which("chromium")):
        pytest.skip("Chromium is not installed")
    cases = {
        "full": invent(extras={"notes": [AWKWARD], "sources": ["<i>run & co.h5"]}),
        "pathless": invent(paths=0),
        "unlocated": invent(positions=False),
        "single": invent(1),
        "bare": invent(known=False),
        "network": network,
        "planned": invent(settings=PLAN),
        "bearings": network.assign(delay=network["delay"] * np.nan),
    }
    probe = f"<script>{Path(__file__).with_name('probe.js').read_text()}</script>"
    watch = "<head><script>onerror = (message) => parent.reports.errors.push(message)</script>"
    page = '<!doctype html><meta charset="utf-8"><script>reports = {errors: []};'
    page += "onload = () => document.body.textContent = JSON.stringify(reports)</script><body>"
    for name, results in cases.items():
        report = render_report(results).replace("<head>", watch, 1) + probe
        page += f'<iframe id="{name}" width="1200" srcdoc="{html.escape(report)}"></iframe>'
    folder = tmp_path_factory.mktemp("browser")
    (folder / "host.html").write_text(page, "utf-8")
    command = [browser, *FLAGS.split(), f"--user-data-dir={folder / 'profile'}"]
    command += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command += [(folder / "host.html").as_uri()]
    shown = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=180).stdout
    return json.loads(html.unescape(re.search("<body>(.*)</body>", shown, re.S)[1]))


def test_the_page_draws_every_chart_and_zooms(browsed):
    assert browsed["errors"] == []
    full = browsed["full"]
    expected = {
        "y (m)",
        "Delay (ns)",
        "Arrival azimuth (°)",
        "Status",
        "SNR per entry (dB)",
        "Paths",
    }
    expected |= {"Fit (residual over noise)", "Truth inside the ellipsoid (%)"}
    assert expected <= set(full["charts"])
    assert min(full["charts"].values()) > 50
    assert_allclose([full["timeZoom"], full["mapZoom"]], [4, np.e], rtol=0.01)
    assert (full["picked"], full["note"]) == ("Snapshot 0", "Ellipses are drawn to scale")
    assert full["resources"] == 0


def test_the_users_text_stays_text(browsed):
    assert AWKWARD in browsed["full"]["text"] and "<i>run & co.h5" in browsed["full"]["text"]


def test_sparse_pages_work_too(browsed):
    assert "nothing stands out of the noise" in browsed["pathless"]["text"]
    assert "No rotations were recorded." in browsed["unlocated"]["text"]
    assert "y (m)" not in browsed["unlocated"]["charts"]
    assert browsed["single"]["charts"]["y (m)"] and browsed["bare"]["charts"]["y (m)"]


def test_notes_stand_first_and_the_gravest_of_them_first(invent):
    notes = ["Something was assumed.", Note("The clock drifts.", "clock")]
    page = render_report(invent(extras={"notes": notes}))
    places = [
        page.index(text) for text in (notes[1], "There is no position", notes[0], "<h2>Summary")
    ]
    assert places == sorted(places)


def test_stations_landmarks_and_corrections_are_on_the_page(browsed, network):
    seen, (roof, mast) = browsed["network"], network["station_name"].values
    expected = {"Doppler shift (Hz)", "Cross-polarization ratio (dB)", "SNR by station (dB)"}
    expected |= {"Receive element gain (dB)", "Subcarrier phase (°)"}
    assert expected <= set(seen["charts"]) and seen["charts"]["Receive element gain (dB)"] > 50
    assert seen["charts"]["Doppler shift (Hz)"] < 50 < seen["second"]["Doppler shift (Hz)"]
    assert seen["landmarkPixels"] > 40 and seen["choices"] == [roof, mast, "all stations"]
    for text in (
        f"{roof}\tok\t280.300, 5.400, 8.000\t0.5 m ± 20 mm",
        "+0.00, +0.00, +90.00 ± 0.057\t12.500 ± 0.02",
        f"{mast}\tleft_out\t310.000, -10.000, 4.000\tas declared",
        f"Station {roof}: the corrections removed 98.8 % of the residual",
        f"Station {mast}: the hardware is used as declared",
        "mirror image in front at some stations. Arrivals from behind",
    ):
        assert text in seen["page"]
    assert "Delay (ns)" not in browsed["bearings"]["charts"]


def test_polarization_ratios_and_corrections_have_their_values(network):
    view = View(network, network["station_name"].values[1])
    *_, cross, co_polar = (p.series[0].values for p in panels.angle_panels(view))
    assert_allclose([cross, co_polar], 10 * np.log10([[1.25 / 0.02] * 33, [4] * 33]))
    gain, phase, *_ = (panel.series[0] for panel in panels.calibration_panels(network))
    assert_allclose([gain.x, gain.values, phase.values], [range(8), range(8), [90] * 8], atol=1e-6)
    with pytest.raises(InputError, match="give one of"):
        plots.plot_angles(network, station="nowhere")


def test_figures_show_each_station(network, tmp_path, monkeypatch):
    monkeypatch.setattr(
        plots.Figure, "savefig", lambda figure, path, format, **_: path.write_text(format)
    )
    files = {path.stem for path in export_results(network, tmp_path, to="png")}
    assert {"calibration", "delays_2", "angles_1"} <= files
    axes = plots.plot_trajectory(network).axes[0]
    axes.figure.draw_without_rendering()  # a name is no formula
    assert [(text.get_text(), *text.xy) for text in axes.texts] == [
        ("<b>roof</b> $x^$", 280.3, 5.4),
        ("=1+1 é (not used)", 310, -10),
    ]
    assert {"Virtual anchors", "Scatterers"} <= set(axes.get_legend_handles_labels()[1])


def test_sure_curvatures_are_drawn_against_the_length(results):
    length = 299792458 * results["delay"]
    curved = results.assign(aoa_curvature=1 / length, aoa_curvature_std=0 * length + 0.02)
    ((found, _),) = (panel.series for panel in panels.curvature_panels(View(curved)))
    assert_allclose([found.values, found.x], [length[length < 1 / 0.06]] * 2, rtol=1e-6)
    assert len(found.x) and not panels.curvature_panels(View(results))


def test_a_floor_plan_lies_under_the_map(invent, browsed):
    assert browsed["planned"]["planPixels"] > 500 and "planPixels" not in browsed["full"]
    lines = {
        line.get_label(): line
        for line in plots.plot_trajectory(invent(settings=PLAN)).axes[0].lines
    }
    assert_array_equal(lines["Floor plan"].get_xdata(), [290, 320, np.nan, 320, 320, np.nan])
    assert lines["Floor plan"].zorder < lines["Smoothed"].zorder


def test_a_long_campaign_is_thinned_without_hiding_trouble(long_results):
    assert len(render_report(long_results).encode()) < 10e6
    view = View(long_results)
    assert 77_777 in view.rows
    ((start, stop),) = status_spans(view)["no_paths"]
    assert start < 0.05 * 54_321 < stop < start + 2
    ideal, curve, _ = panels.coverage_panels(view)[0].series
    assert_allclose(curve.values, ideal.values, atol=0.6)
    assert_array_equal(view["path_snapshot"], view["snapshot"][view.owner])


def test_figures_save_as_png_and_pdf(results, tmp_path):
    files = export_results(results, tmp_path, to="pdf")
    assert [path.read_bytes()[:4] for path in files] == [b"%PDF"] * 9
    figure = plots.plot_trajectory(results, magnify=1000)
    figure.savefig(tmp_path / "map.png", dpi=40)
    assert (tmp_path / "map.png").read_bytes()[1:4] == b"PNG"
    ring = figure.axes[0].collections[-1].get_paths()[0].vertices
    reach = np.hypot(ring[:, 0] - results["x"].values[0], ring[:, 1] - results["y"].values[0])
    assert_allclose(reach.max(), 1000 * results["ellipse_major"][0])


@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
def test_sparse_results_plot(sparse_results):
    for name in ("trajectory", "delays", "angles", "quality", "errors"):
        figure = getattr(plots, f"plot_{name}")(sparse_results)
        assert all(axes.has_data() or axes.texts for axes in figure.axes[:1])
    for name in ("path_loss", "distributions", "clusters"):
        figure = channel_plots.plot_channel(sparse_results, name)
        assert all(axes.has_data() or axes.texts for axes in figure.axes)
