import numpy as np
import pytest

from beamtrack.io.reading.csv.paths import open_path_links, read_path_csv
from beamtrack.io.results.files import write_results
from beamtrack.pipeline.dtypes import SPEED_OF_LIGHT
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.geometry import Poses
from beamtrack.pipeline.paths.estimate import PathEstimate
from beamtrack.pipeline.paths.table import tabulate_paths
from beamtrack.pipeline.positioning.stages import locate_campaign
from beamtrack.pipeline.settings import Settings
from beamtrack.pipeline.sounder.sounder import Sounder

HEADER = "snapshot,time,kind,delay,delay_std,aoa_azimuth,aoa_azimuth_std,power_db"
ROWS = [
    "0,0.5,direct,1.5e-07,1e-09,0.5,0.02,0",
    "0,0.5,single,2.5e-07,1e-09,-0.25,0.01,-20",
    "2,1.5,direct,1.75e-07,,1.125,0.01,-6.5",
]
TEXT = "\n".join([HEADER, *ROWS]) + "\n"
PLANAR = """
[localization]
planar = true
[paths]
columns = { delay = "length", aod_azimuth = "phi", aoa_azimuth = "theta" }
delay_unit = "m"
angle_unit = "deg"
delay_std = 0.3
aod_std = 3
aoa_std = 2
[tx]
position = [1, 2, 0]
euler = [90, 0, 0]
angle_unit = "deg"
"""


def test_rows_become_a_table(write):
    (found,) = open_path_links(write("paths.csv", TEXT))
    table = found.table
    assert (list(found.snapshot), list(table.count)) == ([0, 2], [2, 1])
    assert list(found.link.poses.time) == [0.5, 1.5]
    assert list(table.value[:, 4]) == [1.5e-7, 2.5e-7, 1.75e-7]
    np.testing.assert_allclose(table.value[:2, 5], [1, 0.1])
    np.testing.assert_array_equal(
        table.std[:, [2, 4]], [[0.02, 1e-9], [0.01, 1e-9], [0.01, np.nan]]
    )
    assert np.isnan(table.value[:, [0, 1, 3]]).all()
    assert table.folded
    assert found.link.poses.tx_rotation is found.link.poses.rx_rotation is None


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (TEXT, "utf-8-sig"),
        (TEXT.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        (TEXT.replace("\n", "\r"), "utf-16-le"),
        (TEXT.replace(",", ";").replace(".", ","), "utf-8"),
        ("sep=;\n" + TEXT.replace(",", ";"), "utf-8"),
        ('"' + TEXT.strip().replace(",", '"|"').replace("\n", '"\n"') + '"', "utf-8"),
        (TEXT.upper().replace("_", " ").replace(",", " , "), "utf-8"),
        ("Délai, time of flight\n,,\n\n" + TEXT.replace("\n", "\n,,,,,,,\n\n"), "cp1252"),
        ("# " + TEXT.replace(",,", ",NaN,").replace(",", "   ") + "# end", "utf-8"),
        (TEXT.replace("\n", ",\n").replace(",-", ",\u2212").replace(",,", ",N/A,"), "utf-8"),
        ("\n".join([HEADER, ROWS[2], HEADER, *ROWS[:2]]), "utf-8"),
    ],
)
def test_files_as_people_save_them(write, text, encoding):
    table, poses = read_path_csv(write("saved.csv", text, encoding))
    expected, _ = read_path_csv(write("clean.csv", TEXT))
    np.testing.assert_array_equal(
        np.c_[table.value, table.std], np.c_[expected.value, expected.std]
    )
    assert list(poses.time) == [0.5, 1.5]


@pytest.mark.parametrize("rows", [1, 4])
def test_our_own_file_reads_back_exactly(noise, tmp_path, rows, results_dataset):
    omega = noise(3, 5).real / 2 * [1, 1, 1, np.nan if rows == 1 else 1, 1]
    estimate = PathEstimate(
        omega=omega, gain=noise(3), covariance=1e-4 * np.eye(21), flags=np.array([0, 5, 2])
    )
    sounder = Sounder(beams=(*[np.eye(4)] * 3, np.eye(rows)), frequency=1e6 * np.arange(32))
    table = tabulate_paths([estimate, PathEstimate(status="empty"), estimate], sounder)
    poses = Poses(time=np.arange(3.0), tx_position=np.zeros((3, 3)))
    write_results(
        results_dataset(table, locate_campaign(table, poses), poses, Settings()), tmp_path
    )
    found, _ = read_path_csv(tmp_path / "paths.csv", tmp_path / "trajectory.csv")
    for name in ("count", "value", "std", "cosine", "cosine_std", "flags", "folded"):
        np.testing.assert_array_equal(getattr(found, name), getattr(table, name), name)


def test_units_in_headings(write):
    text = "Time (ms),Delay [µs],delay_std_ns,AoA azimuth (°),aoa_azimuth_std\n20,0.5,2,270,9"
    table, poses = read_path_csv(write("paths.csv", text))
    np.testing.assert_allclose(table.value[0, [2, 4]], [-np.pi / 2, 5e-7])
    np.testing.assert_allclose(table.std[0, [2, 4]], [np.pi / 20, 2e-9])
    assert list(poses.time) == [0.02]


@pytest.mark.parametrize("length", ["1.250,5", "1,250.5", "1\xa0250,5", "1250,5"])
def test_a_row_of_units_and_grouped_thousands(write, length):
    text = f"snapshot;delay;delay_std;aoa_azimuth;aoa_azimuth_std\n-;[m];ns;deg;\n0;{length};2;45;9"
    table, _ = read_path_csv(write("paths.csv", text))
    np.testing.assert_allclose(table.value[0, [2, 4]], [np.pi / 4, 1250.5 / SPEED_OF_LIGHT])
    np.testing.assert_allclose(table.std[0, [2, 4]], [np.pi / 20, 2e-9])


def test_planar_paths_around_the_full_circle(write):
    path = write("paths.csv", "snapshot,length,phi,theta\n0,30,10,200\n1,45,-20,90")
    table, poses = read_path_csv(path, config=write("paths.toml", PLANAR))
    np.testing.assert_allclose(
        np.degrees(table.value[:, :4]), [[10, 90, -160, 90], [-20, 90, 90, 90]]
    )
    np.testing.assert_allclose(table.value[:, 4] * SPEED_OF_LIGHT, [30, 45])
    np.testing.assert_allclose(table.std[0, [0, 2, 4]], [*np.radians([3, 2]), 0.3 / SPEED_OF_LIGHT])
    np.testing.assert_allclose(table.cosine[:, 0], np.sin(np.radians([10, -20])))
    assert not table.folded
    np.testing.assert_allclose(poses.tx_rotation[:, :, 0], [[0, 1, 0]] * 2, atol=1e-15)
    assert poses.tx_position.tolist() == [[1, 2, 0]] * 2
    assert poses.rx_rotation is None


def test_a_pose_log_adds_its_snapshots_and_goes_before_the_toml_file(write):
    path = write("paths.csv", "snapshot,length,phi,theta\n0,30,10,20\n2,45,-20,90")
    rows = "".join(f"{n},{n / 2},{n},5,6,0.5\n" for n in range(4))
    log = write("poses.csv", "snapshot,time,tx_x,tx_y,tx_z,rx_yaw\n" + rows)
    table, poses = read_path_csv(path, log, config=write("paths.toml", PLANAR))
    assert list(table.count) == [1, 0, 1, 0]
    assert list(table.status) == ["ok", "no_paths"] * 2
    assert list(poses.time) == [0, 0.5, 1, 1.5]
    assert poses.tx_position.tolist() == [[n, 5, 6] for n in range(4)]
    np.testing.assert_allclose(poses.rx_rotation[:, 1, 0], np.sin(0.5))
    np.testing.assert_allclose(poses.tx_rotation[:, 1, 0], 1)


def test_poses_beside_the_paths(write):
    def text(*yaws):
        return "\n".join(
            f"{a},{b}" for a, b in zip([HEADER, *ROWS], ["rx_yaw", *yaws], strict=True)
        )

    _, poses = read_path_csv(write("paths.csv", text(1, "", 2)))
    np.testing.assert_allclose(poses.rx_rotation[:, 0, 0], np.cos([1, 2]))
    with pytest.raises(InputError, match="line 3: rx_rotation differs"):
        read_path_csv(write("paths.csv", text(1, 1.5, 2)))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no header"),
        (HEADER, "no rows"),
        (TEXT.replace("delay,", "dealy,"), "'delay' is missing .did you mean 'dealy'"),
        (TEXT.replace("delay_std", "other"), "'delay_std' is missing.* under .paths."),
        (TEXT.replace("kind", "Delay"), "alike"),
        (TEXT.replace("delay,", "delay (furlongs),"), "has a unit that is not"),
        (TEXT.replace("2.5e-07", "250"), "line 3: 'delay' is 250, which is too long"),
        (TEXT.replace("-0.25", "-14"), "line 3: 'aoa_azimuth' is -14.* radians"),
        (TEXT.replace("0.02", "-1"), "line 2: .* not a deviation"),
        (TEXT.replace("1.125", "1.1 rad"), "line 4: .* not a number"),
        (TEXT.replace("1.125", "1,125"), "line 4 has 9 cells.*decimal commas"),
        (TEXT.replace("1.125", '"1,125"'), "line 4: .* decimal mark is '.'"),
        (TEXT.replace("2,1.5", "#REF!,1.5"), "line 4: 'snapshot' is '#REF!'"),
        (TEXT[:-12], "line 4 has 6 cells"),
        (TEXT.replace("2,1.5", "2.5,1.5"), "line 4: 'snapshot' .* whole number"),
        (TEXT.replace("0,0.5,single", "0,0.6,single"), "line 3: 'time'"),
        (TEXT.replace("2,1.5", "2,0.1"), "runs backwards"),
        ("time;delay_ns;delay_std\n1;1,250;1", "decimals or thousands"),
        ("\n".join([HEADER, *[ROWS[0]] * 101]), "101 is more than the limit of 100"),
    ],
)
def test_faults_are_named(write, text, cause):
    with pytest.raises(InputError, match=rf"paths\.csv: .*{cause}"):
        read_path_csv(write("paths.csv", text))


def test_a_stated_decimal_mark_settles_the_doubt(write):
    path = write("paths.csv", "time;delay_ns;delay_std;aoa_u_y;aoa_u_y_std\n1;1,250;1;0;1")
    table, _ = read_path_csv(path, config=write("a.toml", '[paths]\ndecimal = ","'))
    assert table.value[0, 4] == pytest.approx(1.25e-9)


def test_lines_are_counted_through_quoted_line_ends_and_padding_is_ignored(write):
    text = TEXT.replace("single", '"two\nlines"') + 64 * "\0"
    assert list(read_path_csv(write("paths.csv", text))[0].count) == [2, 1]
    with pytest.raises(InputError, match="line 5: 'aoa_azimuth' is 'x'"):
        read_path_csv(write("paths.csv", text.replace("1.125", "x")))


def test_a_sheet_for_each_station_is_not_merged(tmp_path):
    workbook = pytest.importorskip("openpyxl").Workbook()
    for sheet in (workbook.active, workbook.create_sheet("south")):
        for row in (HEADER, *ROWS):
            sheet.append(row.split(","))
    workbook.save(tmp_path / "paths.xlsx")
    with pytest.raises(InputError, match="line 2 of the sheet 'south' starts the snapshots again"):
        read_path_csv(tmp_path / "paths.xlsx")
