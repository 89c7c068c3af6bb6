"""Reading traces in the forms in which people have them."""

import gzip
import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from amco_ray import UserError, load_scenario, simulate
from amco_ray.files.task_log import read_log, write_log_part
from amco_ray.sim.trace import read_trace
from tests.commands import DATA

CLEAN = "arrival_s,station,size_mbit\n0.5,1,2.25\n1.5,0,3.5\n"
RECORDS = [
    {"arrival_s": 0.5, "station": 1, "size_mbit": 2.25},
    {"arrival_s": 1.5, "station": 0, "size_mbit": 3.5},
]
PRODUCTION = """\
gmt_create,predict_status,num_images_per_prompt,num_inference_steps,num_lora
2031-03-20 09:59:58,SUCCEED,1.0,30.0,0
2031-03-20 10:00:02,SUCCEED,8.0,40.0,0
2031-03-20 10:00:03,FAILED,2.0,30.0,0
2031-03-20 10:00:04,PENDING,,,0
2031-03-20 10:00:05,SUCCEED,,30.0,1
2031-03-20 10:00:06,SUCCEED,4.0,20.0,0
"""


@pytest.fixture
def read(tmp_path):
    def call(content, **window):
        (tmp_path / "t").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_trace(tmp_path / "t", 5, **window)

    return call


def as_lists(trace):
    return {name: values.tolist() for name, values in trace.columns.items()}


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t"),
        'arrival_s,station,size_mbit\n"0,5",1,"2,25"\n"1,5",0,"3,5"',
        " Arrival (s) , STATION,Size Mbit\n 0.5, 1.0 ,2.25\n\n,,\n1.5,0,3.5,\n",
        "Tâches de mars\n\n".encode("cp1252") + CLEAN.encode(),
        "sep=,\n" + CLEAN + CLEAN.splitlines()[0],
        gzip.compress(CLEAN.encode(), mtime=0),
        "\n\n".join(map(json.dumps, RECORDS)),
        json.dumps(RECORDS, indent=1),
    ],
)
def test_files_as_people_save_them_read_as_the_clean_one(read, content):
    expected = {"arrival_s": [0.5, 1.5], "station": [1, 0], "size_mbit": [2.25, 3.5]}
    assert as_lists(read(content)) == expected


def test_parquet_reads_with_nanosecond_times(tmp_path):
    times = pa.array([2 * 10**18 + 1, 2 * 10**18 + 25 * 10**8 + 1], pa.timestamp("ns"))
    pq.write_table(pa.table({"Timestamp": times}), tmp_path / "t.parquet")
    assert as_lists(read_trace(tmp_path / "t.parquet", 5)) == {"arrival_s": [0, 2.5]}


@pytest.mark.parametrize(
    "times",
    [
        ("2031-03-12 23:59:59.0000000", "2031-03-13 00:00:01.0000000"),
        ("2031-03-12T23:59:59Z", "2031-03-13T01:00:01+01:00"),
        ("12/03/2031 23:59:59", "13/03/2031 00:00:01"),
        ("3/12/2031 11:59:59 PM", "3/13/2031 12:00:01 AM"),
        ("01.02.2031 23:59:59", "02.02.2031 00:00:01"),
        ("12 Mar 2031 23:59:59", "13 Mar 2031 00:00:01"),
        ("1931126399000", "1931126401000"),
    ],
)
def test_dates_may_be_spelled_in_many_ways(read, times):
    text = "TIMESTAMP,ContextTokens\r\n" + "".join(f"{time},10\r\n" for time in times)
    assert as_lists(read(text)) == {"arrival_s": [0, 2]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("timestamp\n01/02/2031 10:00\n02/02/2031 10:00", "line 2: .* day-first or month-first"),
        ("timestamp\n47000.5\n47000.6", "line 2: .* spreadsheet's day count"),
        ('arrival_s,size_mbit\n0,"1,234"', "line 2: size_mbit is '1,234'"),
        ("arrival_s,size_mbit\n0,2\n1,big", "line 3: size_mbit is 'big', which is not a number"),
        ("arrival_s,size_mbit\n0,2,5", "line 2: 3 cells under 2 names"),
        ("arrival_s,size_mbit\n0,-2", "line 2: size_mbit is -2"),
        ("arrival_s,station\n0,5", "line 2: station is 5, but .* 0 to 4"),
        ("arrival_s,images\n0,1.5", "line 2: .* whole number"),
        ("when,what\n1,2", "no header row with a time column"),
        ('{"arrival_s": 0}\n{"arrival_s": ', "line 2: bad JSON"),
        ("arrival_s,images\n0,\n", "no tasks to run.*1 with no images"),
        (b"PK\x03\x04", "save the sheet as CSV"),
    ],
)
def test_a_doubtful_file_gets_its_line_and_cause(read, content, message):
    with pytest.raises(UserError, match=message):
        read(content)


def test_a_window_of_a_production_trace_says_what_it_skipped(read):
    trace = read(PRODUCTION, start="2031-03-20 10:00", duration_s=60)
    assert as_lists(trace) == {
        "arrival_s": [2, 6],
        "images": [8, 4],
        "steps": [40, 20],
        "loras": [0, 0],
    }
    assert trace.skipped == {
        "outside the time window": 1,
        "with status failed": 1,
        "with status pending": 1,
        "with no num_images_per_prompt": 1,
    }


@pytest.mark.parametrize("preset", ["paper", "testbed"])
def test_unsorted_rows_give_the_same_results_in_their_own_order(tmp_path, preset):
    header, *rows = PRODUCTION.splitlines()
    results = []
    for ordered in (rows, rows[::-1]):
        (tmp_path / "t.csv").write_text("\n".join([header, *ordered]))
        results.append(simulate(load_scenario(preset, trace=tmp_path / "t.csv", trace_speedup=4)))
    assert results[0].columns["arrival_s"].tolist() == [0, 1, 2]
    forwards_s, backwards_s = (result.columns["makespan_s"].tolist() for result in results)
    assert forwards_s == backwards_s[::-1]


@pytest.mark.parametrize(("preset", "default_s"), [("paper", 1), ("testbed", 60)])
def test_a_logged_task_with_no_deadline_gets_the_scenarios(tmp_path, preset, default_s):
    """The log has a deadline of 0 for a ComfyUI prompt that named none."""
    first, second, *_ = read_log(DATA / "formats" / "v1" / "log").to_pylist()
    rows = [first | {"images": 1, "deadline_s": 0.0}, second | {"deadline_s": 500.0}]
    write_log_part(tmp_path / "log.parquet", rows)
    columns = simulate(load_scenario(preset, trace=tmp_path / "log.parquet")).columns
    assert columns["deadline_s"].tolist() == [default_s, 500]
    assert not columns["failed"].any()
