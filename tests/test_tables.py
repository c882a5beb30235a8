"""Firing times, drives and electrode positions, as people and their programs write them."""

import io

import numpy as np
import pytest
from helpers import pool_job

import hpcsim
from hpcsim.job.parsing.units import rounded
from hpcsim.job.tissue.listed import Distribution

KEYS = {"spikes": "firing", "drive": "pool.drive", "elec": "electrodes"}
SPIKES, RAMP = [[10.5], [20], []], [[0, 1000], [0, 0.25]]
PLACES = [[0.5, 0.3, 0.6], [1, 0.3, 0.6], [1.5, 0.3, 0.6]]


def content(job, kind):
    if kind == "spikes":
        return [job.firing.times(unit, 15.0) for unit in (1, 2, 3)]
    return job.electrodes.points if kind == "elec" else [part.tolist() for part in job.pool.drive.corners]


def read_fault(folder, name, **keys):
    kind = name.partition("-")[0]
    changes = {f"{KEYS[kind]}.{key}": value for key, value in {"file": name, **keys}.items()}
    return content(hpcsim.load_job(folder / "job.toml", changes), kind)


@pytest.fixture
def read(tmp_path):
    def read_text(kind, text, **keys):
        (tmp_path / "t.csv").write_text(text, encoding="utf-8")
        return content(hpcsim.build_job(pool_job({KEYS[kind]: {"file": "t.csv", **keys}}), tmp_path), kind)

    return read_text


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("elec-hash.csv", PLACES),
        ("drive-pct.csv", RAMP),
        ("drive-unitrow.csv", RAMP),
        ("spikes-3dec.csv", [[1250], [2500], []]),
        ("spikes-space-unit.txt", SPIKES),
        ("spikes-note-mean.csv", [[10], [20], []]),
        ("spikes-R-table.csv", SPIKES),
        ("spikes-matrix-numpy.txt", [[0], [10], []]),
    ],
)
def test_files_that_a_release_misread_or_refused(fault, name, expected):
    assert read_fault(fault("tables"), name) == expected


def test_an_ambiguity_is_named_with_a_fix_that_works(fault):
    folder = fault("tables")
    with pytest.raises(hpcsim.InputError, match=r"line 3: '1.250' could be 1.25 or 1250.*\"comma\" for 1250"):
        read_fault(folder, "spikes-thousands-point.csv")
    assert read_fault(folder, "spikes-thousands-point.csv", decimal="comma")[:2] == [
        [250, 1250],
        [2500, 12750],
    ]
    assert read_fault(folder, "spikes-thousands-point.csv", decimal="Point")[:2] == [
        [250, 1.25],
        [2.5, 12.75],
    ]
    with pytest.raises(hpcsim.InputError, match=r"line 1: column 'drive': .* not a value in 'N'; divide it"):
        read_fault(folder, "drive-newton.csv")
    with pytest.raises(hpcsim.InputError, match=r"line 2: '1,200.5' .* 1200.5 for one, or 1.0,200.5 for two"):
        read_fault(folder, "spikes-thousand-note.csv")
    text = (folder / "spikes-thousand-note.csv").read_text()
    for fix, time in ("1200.5", 1200.5), ("1.0,200.5", 1), ('"1,200.5"', 1200.5):
        (folder / "spikes-fixed.csv").write_text(text.replace("1,200.5", fix))
        assert read_fault(folder, "spikes-fixed.csv") == [[time], [20], []]


def savetxt(rows, **options):
    np.savetxt(file := io.StringIO(), rows, **options)
    return file.getvalue()


WRITTEN = {
    "pandas": ",unit,time_ms\n0,1,10.5\n1,2,20.0\n",
    "pandas with spaces": " unit time_ms\n0 1 10.5\n1 2 20.0\n",
    "pandas printed": "   unit  time_ms\n0     1     10.5\n1     2     20.0\n",
    "write.csv": '"","unit","time_ms"\n"1",1,10.5\n"2",2,20\n',
    "write.csv2": '"";"unit";"time_ms"\n"1";1;10,5\n"2";2;20\n',
    "write.table": '"unit" "time.ms"\n"7" 1 10.5\n"9" 2 20\n',
    "write.table unquoted": "unit\ttime_ms\n1\t1\t10.5\n2\t2\t20\n",
    "writetable": 'Unit,Time_ms,Note\n1,10.5,"first, weak"\n2,20,\n',
    "savetxt": savetxt([[1, 10.5], [2, 20]], header="unit time_ms"),
    "savetxt with commas": savetxt([[1, 10.5], [2, 20]], header="unit time (ms)", delimiter=","),
    "savetxt with tabs": savetxt(
        [[1, 10.5], [2, 20]], header="Trial 3\nunit, time_ms", delimiter="\t", footer="end"
    ),
    "save -ascii": "% unit time_ms\n   1.0000000e+00   1.0500000e+01\n   2.0000000e+00   2.0000000e+01\n",
    "wrapped cells": 'unit,"time\n(ms)",note\n1,10.5,"two\nlines"\n2,20,\n',
    "ditto marks": 'unit,time_ms,note\n1,10.5,"\n2,20,"\n',
    "a title that names the columns": "Firing times of motor units\nunit;time_ms\n1;10,5\n2;20\n",
    "words among spaces": "motor unit   firing time in ms\n1   10.5\n2   20\n",
    "units in the cells": "MU;time\nMU1;10,5 ms\nMU2;0,02s\n",
    "numbered with #": "unit,time_ms\n#1,10.5\n#2,20\n",
    "comments": "# by hand\nunit,time_ms\n# first, 2, 3\n1,10.5\n# 1,15\n2,20\n",
    "two files in one": "unit,time_ms\n1,10.5\nunit,time_ms\n2,20\n",
    "Markdown": "| unit | time (ms) |\n|---|---:|\n| 1 | 10.5 |\n| 2 | 20 |\n",
    "a note in front": "note,unit,time_ms\nok,1,10.5\nmean,2,20\n",
    "similar headings": "unit,unit_type,time_ms,time_error\n1,S,10.5,0.1\n2,FF,20,0.1\n",
    "an unheaded column": "unit;time_ms;\n1;10,5;weak\n2;20;\n",
}


@pytest.mark.parametrize("way", WRITTEN)
def test_what_programs_and_people_write(read, way):
    assert read("spikes", WRITTEN[way]) == SPIKES


@pytest.mark.parametrize(
    "text",
    ["1,10.5\n2,20\n", "1 10,5\n2 20\n", "Var1,Var2\n1,10.5\n2,20\n", "# times of the units\n1 10.5\n2 20\n"],
)
def test_lists_without_a_header(read, text):
    assert read("spikes", text, time_unit="ms") == SPIKES


@pytest.mark.parametrize(
    ("rows", "times"),
    [
        ("1;1.200,5\n1;2.400", [1200.5, 2400]),
        ("1;1'200.5\n1;2\u2019400", [1200.5, 2400]),
        ("1;1\u202f200,5\n1;2 400", [1200.5, 2400]),
        ("1 1\u00a0200,5\n1 3", [1200.5, 3]),
        ('1,"1,200"\n1,0.5', [1200, 0.5]),
        ("1;1.200.000\n1;2.400", [1200000, 2400]),
        ("1;0,250\n1;1,250\n1;300", [0.25, 1.25, 300]),
        ("1\t10.500\n1\t250.125", [10.5, 250.125]),
        ("1,250\n1,1.250", [250, 1.25]),
    ],
)
def test_the_whole_file_decides_the_decimal_mark(read, rows, times):
    assert read("spikes", f"unit{rows[1]}time_ms\n{rows}\n")[0] == times


def test_further_columns_of_numbers_are_no_halves_of_a_time(read):
    assert read("spikes", "unit,time_ms,size\n1,10,200.5\n2,20,180\n") == [[10], [20], []]
    assert read("spikes", "unit,time_ms,size\n1,10,200.5\n2,20,\n2,30,80\n") == [[10], [20, 30], []]
    assert read("elec", "x_mm,y_mm,z_mm,label\n5,3,6,101\n10,3,6,102\n15,3,6,ref\n") == PLACES


@pytest.mark.parametrize(
    "text",
    [
        "time (s) drive (% MVC)\n0 0\n1 25\n",
        "time;force\n0 s;0\n1 s;25 %\n",
        "time_s,drive_pct\n0,0\n1,25\n",
        "time,drive\n[s],[%MVC]\n0,0\n1,25\n",
        "time_s;drive (-)\n0,000;0,000\n1,000;0,250\n",
        "time_s,drive_target,force_N\n0,0,0\n1,0.25,80\n",
    ],
)
def test_drives(read, text):
    assert read("drive", text) == RAMP


@pytest.mark.parametrize(
    "text",
    [
        "#,x_mm,y_mm,z_mm\n1,5,3,6\n2,10,3,6\n3,15,3,6\n",
        "name,x_mm,y_mm,z_mm\n#a,5,3,6\n# moved, 2 mm\n#b,10,3,6\n##old,1,1,1\n#c,15,3,6\n",
        "x_mm,y_mm,z_mm\n5,3,6\n#7,3,6\n10,3,6\n15,3,6\n",
        "x_mm;y_mm;z_mm\n5.000;3.000;6.000\n10.000;3.000;6.000\n15.000;3.000;6.000\n",
        "x (mm)\ty (mm)\tz (mm)\n5,000\t3,000\t6,000\n10,000\t3,000\t6,000\n15,000\t3,000\t6,000\n",
    ],
)
def test_electrodes(read, text):
    assert read("elec", text) == PLACES


@pytest.mark.parametrize(
    ("kind", "text", "message"),
    [
        ("spikes", "unit\ttime_ms\n1\t50\n1\t1.250\n", "line 3: '1.250' could be"),
        ("spikes", "unit;time_ms\n1;250\n1;1,250\n1;2,500\n", "line 3: '1,250' could be"),
        ("spikes", "unit,time_ms,size\n1,1,200.5,\n2,20,80\n", "line 2: '1,200.5' could be one number"),
        ("spikes", "unit,time_ms,type\n1,20,S\n2,1,200\n", "line 3: '1,200' could be one number"),
        ("spikes", "unit,time_ms,comment\n1,10,5\n2,20,25\n", "line 2: '10,5' .* write 10.5 for one"),
        ("spikes", "unit time_ms note\n1 1 200.5\n", "line 2: '1 200.5' could be one number"),
        ("spikes", "unit,time_ms\n1,1,200.5\n2,2,400.5\n", "line 2: its 3 values do not fit the 2 columns"),
        ("spikes", "unit,time_ms\n1,10\n#1,15\n", "line 3: '#1' could begin a row or a comment"),
        ("spikes", "unit,time_ms\n1,10 s\n", "line 2: it has 'time' in s, but line 1 has ms"),
        ("spikes", "unit,time\n1,10 ms\n1,20\n", "line 3: 'time' has no unit here"),
        ("spikes", "note,unit,time_ms\n,1,10\n,3,20\nMean,2,15\n", "line 4: this row seems to sum up"),
        ("spikes", 'unit,time_ms,note\n1,2,"a\nb"\n1,NA,\n', "line 4: 'NA' is no number"),
        ("elec", "name,x_mm,y_mm\ne1,5,3\n#e2,7,3\ne3,9,3\n", "line 3: '#e2' could begin a row or a comment"),
        ("elec", "id,x_mm,y_mm\n1,5,3,0.5\n2,7,3,0.5\n", "line 2: its 4 values do not fit"),
        ("elec", "id,x_mm,y_mm\na,5,3,0.5\nb,7,3,0.5\n", "line 2: its 4 values do not fit"),
        ("elec", "name,x_mm,y_mm\n1,5,3\n#2,7,3\n", "line 3: '#2' could begin"),
        ("elec", "name,x_mm,y_mm\na,5,3\n# b,7,3\n", "line 3: '# b' could begin"),
        ("drive", "time_s,torque\n0,0\n", "line 1: the header has no column 'drive'"),
        ("drive", "time_s,force_kg\n0,0\n1,0.8\n", "not a value in 'kg'"),
        ("drive", "time_s,force (Newtons)\n0,0\n1,0.8\n", "not a value in 'Newtons'"),
        ("drive", "time_s,level [N·m]\n0,0\n1,0.8\n", "not a value in 'N·m'"),
        ("drive", "time,force\ns,mV\n0,0\n1,0.8\n", "line 2: .* not a value in 'mV'"),
        ("drive", "time_s,force\n0,0 N\n1,0.8 N\n", "line 2: .* not a value in 'N'"),
        ("drive", "time_s,drive\n0,0.5\n1,25%\n", "line 2: 'drive' has no unit here"),
    ],
)
def test_what_could_mean_two_things_is_refused(read, kind, text, message):
    with pytest.raises(hpcsim.InputError, match=message):
        read(kind, text)


def test_a_stated_decimal_mark_has_to_fit(read):
    text = "x_um;y_um;z_um\n5.000;3.000;6.000\n10.000;3.000;6.000\n15.000;3.000;6.000\n"
    assert read("elec", text, decimal="comma") == PLACES
    with pytest.raises(hpcsim.InputError, match=r"line 2: '0.5' has no decimal comma"):
        read("drive", "time_s;drive\n0;0.5\n", decimal="comma")


@pytest.mark.parametrize(
    "text",
    [
        "1,0,0,0\n0,1,0,0\n",
        "# time by units\n1 0 0 0\n0 1 0 0\n",
        "1,00;0,00;0,00;0,00\n0,00;1,00;0,00;0,00\n",
        "1.0\t0.0\t0.0\t0.0\n0.0\t1.0\t0.0\t0.0\n",
        savetxt(np.eye(2, 4), header="rows are time steps and columns are units", fmt="%15.7e"),
    ],
)
def test_matrices(read, text):
    assert read("spikes", text) == [[0], [10], []]


def test_a_distribution_from_numpy(tmp_path):
    path = tmp_path / "d.txt"
    np.savetxt(path, [3, 1, 12], header="each fibre's unit")
    assert Distribution(file=path).content == [3, 1, 12]
    path.write_text("3 1\n2.5 2\n")
    with pytest.raises(ValueError, match=r"line 2: .* not '2\.5'"):
        Distribution(file=path)


def test_a_long_table_keeps_its_values_and_line_numbers(read):
    times = np.random.default_rng(1).random(30_000).round(6)
    text = "unit;time_s\n" + "".join(f"1;{time}\n\n" for time in times).replace(".", ",")
    assert read("spikes", text)[0] == [float(f"{1000 * time:.15g}") for time in times]
    with pytest.raises(hpcsim.InputError, match="line 60002: 'x' is no number"):
        read("spikes", text + "1;x\n")


def test_rounding_agrees_with_printing():
    random = np.random.default_rng(2)
    values = random.normal(size=50_000) * 10.0 ** random.integers(-12, 20, 50_000)
    values = np.concatenate([values, [0, 5e-324, 1e308], np.nextafter(10.0 ** np.arange(-9, 17), 0)])
    assert rounded(values).tolist() == [float(f"{value:.15g}") for value in values]


def test_jobs_with_files_can_be_compared(fault):
    path, files = (
        fault("tables") / "job.toml",
        {"firing.file": "spikes-3dec.csv", "pool.drive.file": "drive-pct.csv"},
    )
    assert hpcsim.load_job(path, files) == hpcsim.load_job(path, files)
