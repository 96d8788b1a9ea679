import gzip
import json

import pytest

from commonpool._inputs.errors import InputError
from commonpool_broker.simulation.trace import TraceHints, owners, read_trace, source, table
from tests.broker.simulation.trace.reading import changes, pool_of, read_file

HEADER = "time,agent,resource,demand\n"
ROWS = "0,Zoë,cpu,1.5\n60,web,cpu,1250.25\n60,Zoë,disk,3\n1800,web,cpu,0\n"
PLAIN = HEADER + ROWS
EUROPEAN = PLAIN.replace(",", ";").replace(".", ",")
EXPECTED = [
    (0, "Zoë", "cpu", 1.5),
    (60, "Zoë", "disk", 3),
    (60, "web", "cpu", 1250.25),
    (1800, "web", "cpu", 0),
]
OBJECTS = [dict(zip(HEADER.strip().split(","), row, strict=True)) for row in EXPECTED]


@pytest.fixture
def read(tmp_path):
    def rows(content, **reading):
        rows.notes = []
        rows.trace = read_file(tmp_path, content, note=rows.notes.append, **reading)
        return changes(rows.trace)

    return rows


def at(*times, separator=","):
    rows = [f"{time}{separator}a{separator}cpu{separator}1\n" for time in times]
    return HEADER.replace(",", separator) + "".join(rows)


def each_line(change):
    return "".join(change(line) + "\n" for line in PLAIN.splitlines())


FORMS = {
    "plain": PLAIN,
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "UTF-16 with tabs": PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 with no mark": PLAIN.encode("utf-16-be"),
    "old Mac line ends": PLAIN.replace("\n", "\r"),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1250", "1.250").replace("1800", "1.800"),
    "thousands spaces": EUROPEAN.replace("1250", "1\u202f250"),
    "thousands commas": PLAIN.replace("1250.25", '"1,250.25"').replace("1800", '"1,800"'),
    "a multiple": PLAIN.replace("1250.25", "1.25025k"),
    "exponents": PLAIN.replace("1800", "1.8E+03").replace("1.5", "15e-1"),
    "full-width digits": PLAIN.replace("1800", "\uff11\uff18\uff10\uff10"),
    "header case": " Time (s) ,AGENT,Resource , Demand\n" + ROWS,
    "column order": each_line(lambda line: ",".join(reversed(line.split(",")))),
    "an index column": "," + HEADER + "".join(f"7,{row}\n" for row in ROWS.splitlines()),
    "a trailing separator": each_line(lambda line: line + ","),
    "quotes and spaces": each_line(lambda line: '"' + line.replace(",", '", "') + '"'),
    "blank rows": PLAIN.replace("\n", "\n\n , ,,\n"),
    "title lines": 'sep=;\nDemand, by "agent;;;\n\n' + EUROPEAN,
    "remarks": "```csv\n" + HEADER + "# Monday\n" + ROWS + "```",
    "unsorted": HEADER + "".join(reversed(ROWS.splitlines(keepends=True))),
    "two files joined": HEADER + "0,Zoë,cpu,1.5\n\ufeff" + HEADER + ROWS.split("\n", 1)[1],
    "a repeated row": PLAIN + "60,web,cpu,1250.25\n",
    "gzip": gzip.compress(PLAIN.encode()),
    "two gzip files joined": gzip.compress(HEADER.encode()) + gzip.compress(ROWS.encode()),
    "a timestamp": PLAIN.replace("time", "Timestamp"),
    "a time beside a timestamp": each_line(lambda line: f"timestamp,{line}"),
    "milliseconds by name": PLAIN.replace("time", "time (ms)").replace("0,", "0000,"),
    "a title that has the word time": "Time,UTC\n" + PLAIN,
    "JSON lines": "\n".join(map(json.dumps, OBJECTS)),
    "a JSON list": json.dumps(OBJECTS, indent=2),
    "a separate accent": PLAIN.replace("ë", "e\u0308", 1),
    "Unix time": PLAIN.replace("\n0,", "\n00,")
    .replace("\n1800", "\n1700001800")
    .replace("\n60", "\n1700000060")
    .replace("\n00,", "\n1700000000,"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_rows(read, form):
    assert read(FORMS[form]) == EXPECTED


@pytest.mark.parametrize(
    ("first", "second", "seconds"),
    [
        ("2024-03-01", "2024-03-02", 86400),
        ("2024-03-01T08:00:00", "2024-03-01 08:00:01.25", 1.25),
        ("2024-03-31T01:00:00+01:00", "2024-03-31T03:00:00+02:00", 3600),
        ("2024-03-01t08:00z", "2024-03-01 09:00:00 UTC", 3600),
        ("2024/03/01 8:00", "2024/3/1 9:30", 5400),
        ("01.03.2024 08:00", "02.03.2024 08:00", 86400),
        ("12/03/2024", "13/03/2024", 86400),
        ("3/12/2024 12:00 AM", "3/13/2024 12:00:00 PM", 129600),
        ("-30", "0.5", 30.5),
        ("1700000000000", "1700000001500", 1.5),
        ("1700000000000000", "1700000001500000", 1.5),
        ("1700000000000000000", "1700000001500000000", 1.5),
        ("5 Jan 2024 08:00:00", "5 Feb 2024 08:00:30", 31 * 86400 + 30),
        ('"Jan 5, 2024 8:00 AM"', '"January 5, 2024 at 8:00 PM"', 43200),
        ('"Fri, 05 Jan 2024 08:00:00 GMT"', "05/Jan/2024:10:00:00 +0100", 3600),
        ("05-Sept-2024", "6-SEP-2024", 86400),
        ("2024-03-01 08:00:00 +0000 UTC", "2024-03-01 08:00:00 -0800 PST", 28800),
        ("2024-03-01 08:00:00.1200000", "2024-03-01 08:00:00.5", 0.38),
    ],
)
def test_times(read, first, second, seconds):
    assert [row[0] for row in read(at(second, first))] == [0, seconds]


def test_a_column_named_in_seconds_may_hold_what_looks_like_days(read):
    assert read(at(45352, 45360).replace("time", "time_s"))[1][0] == 8


def test_a_doubtful_point_is_a_decimal_one_between_commas(read):
    assert read(HEADER + "0,a,cpu,1.234")[0][3] == 1.234


def test_names_stay_text(read):
    rows = read(HEADER + '0,007,1e3,1\n0,7,1e3,1\n0,"=a,\nb",1e3,1')
    assert [row[1:3] for row in rows] == [("007", "1e3"), ("7", "1e3"), ("=a,\nb", "1e3")]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "t.csv:1: it is empty; start the file with time,agent"),
        (ROWS, "t.csv:1: no header"),
        ("title\n" + HEADER, "t.csv:2: no rows"),
        ("when,agent,resource,demand\n" + ROWS, "(?s)as the time.*--columns time=when,"),
        ("time,agnet,resource,demand\n" + ROWS, 'no column "agent"; if "agnet" is that'),
        (gzip.compress(PLAIN.encode())[:-9], "gzip data is damaged or cut short"),
        (b"\x28\xb5\x2f\xfd", "compressed with zstd"),
        ('{"time": 0, "demand": 1}\n{"time": 1, "dem', "t.csv:2: this is not JSON"),
        ('{"time": 0, "demand": 1}\n\n7', "t.csv:3: this is not a JSON object"),
        ('{"a":' * 100_000, "nested too deeply"),
        ("time,web,batch\n0,1,x\n1,1,2", 't.csv:2: batch: "x" is not a number'),
        ("time,web,web\n0,1,2", '"web" names two columns'),
        ("time,web\n0,1\n0,2", 't.csv:3: web: "2" differs from "1" on line 2'),
        ("time,agent,resource,demand,Demand\n", "two columns are named demand"),
        (PLAIN.encode("cp1252"), "t.csv:2: byte 0xeb .* save the file as UTF-8"),
        (b"PK\x03\x04", "a workbook .* plain CSV"),
        (PLAIN + "9,a,cpu,1,5", 't.csv:6: "9,a,cpu,1,5" has more cells'),
        (PLAIN + "9,a,cpu", "t.csv:6: demand: is empty .* fill it in"),
        (
            PLAIN + '9,"a,cpu,1\n10,a",cpu,1\n11,"b,cpu,1\n12,b,cpu,1',
            "t.csv:8: a quote is left open",
        ),
        (PLAIN + "9," + "a" * 200_000 + ",cpu,1", "t.csv:6: .* far too long"),
        (PLAIN + "9," + "a" * 129 + ",cpu,1", "t.csv:6: agent: .* longer than 128"),
        (PLAIN + "9,a,cpu,NaN", 't.csv:6: demand: "NaN" is not a number'),
        (PLAIN + "9,a,cpu,10²", '"10²" is not a number'),
        (PLAIN + "9,a,cpu,\x1b[2J", r'"\\x1b\[2J" is not a number'),
        (PLAIN + "9,a,cpu,-1", '"-1" is negative; write 0'),
        (PLAIN + "9,a,cpu,1e999", '"1e999" is above'),
        (PLAIN + "9,a,cpu,5/min", '"5/min" is a rate'),
        (PLAIN + "60,web,cpu,7", 't.csv:6: demand: "7" differs from "1250.25" on line 3'),
        (EUROPEAN + "9;a;cpu;2.5", 't.csv:6: .*decimal point, but "1,5" on line 2'),
        (at(0, separator=";") + "9;a;cpu;1.234", 't.csv:3: .*"1.234" is ambiguous; write 1234'),
        (at(0) + '9,a,cpu,"1,234"', '"1,234" is ambiguous'),
        (at("01/02/2024", "02/02/2024"), "t.csv:2: .* its day or its month first"),
        (at("13/01/2024", "01/13/2024"), 't.csv:3: time: "01/13/2024" is not a time'),
        (at("2024-02-30"), '"2024-02-30" is not a time'),
        (at("1/2/24"), '"1/2/24" is not a time'),
        (at("08:00"), '"08:00" is not a time'),
        (at("2024-03-01", "20240302"), 't.csv:3: time: "20240302" is not a time'),
        (at(0, "2024-03-01"), "t.csv:3: .* write every time the same way"),
        (at("2024-03-01T08:00", "2024-03-01T09:00Z"), "t.csv:3: .* has a time zone, unlike"),
        (at(45352.25, 45353.5), "a spreadsheet's count of days"),
        (at(1700000000, 1700000000000), "t.csv:3: .* not all Unix times in one unit"),
        (at(20240105080000), "too large for seconds"),
        (at("1.70001E+12", "1.7E+12"), "has lost most of its digits"),
        (at("5 Foo 2024"), '"5 Foo 2024" is not a time'),
        (at("5 Jan 2024 08:00 PST"), "is not a time"),
    ],
    ids=lambda value: ascii(value)[-30:],
)
def test_a_fault_is_named_with_its_line_and_remedy(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("module", "limit", "value", "message"),
    [
        (table, "ROWS", 3, "t.csv:5: this trace may have 3 rows"),
        (table, "CELLS", 8, "t.csv:4: this trace may have 2 rows"),
        (source, "FILE_BYTES", 50, "MiB at most"),
        (owners, "AGENTS", 1, 't.csv:3: agent: "web" is one more than the limit'),
    ],
)
def test_limits(read, monkeypatch, module, limit, value, message):
    monkeypatch.setattr(module, limit, value)
    with pytest.raises(InputError, match=message):
        read(PLAIN)


def test_a_missing_file(tmp_path):
    with pytest.raises(InputError, match="cannot be read"):
        read_trace(tmp_path / "none.csv", TraceHints())


def test_the_size_limit_holds_for_what_gzip_unpacks_to(read, monkeypatch):
    monkeypatch.setattr(source, "FILE_BYTES", 1000)
    with pytest.raises(InputError, match="MiB at most, unpacked"):
        read(gzip.compress(PLAIN.encode() + b"\n" * 100_000))


@pytest.mark.parametrize(
    ("time", "began"),
    [("5 Jan 2024 08:00:00", 1704441600), (1704441600000, 1704441600), (86400, None)],
)
def test_the_start_is_known_for_dates_and_unix_times(read, time, began):
    read(at(time))
    assert read.trace.began == began


def test_columns_are_named_joined_and_added(read):
    content = 'Day,At,"Who, exactly",a+b,In,Out\n2024-03-01,08:00,x,9,1,2\n2024-03-02,07:00,x,9,3,4'
    columns = {"time": "day+at", "agent": "Who, exactly", "demand": "In + Out"}
    expected = [(0, "x", "cpu", 3), (82800, "x", "cpu", 7)]
    assert read(content, columns=columns, resource="cpu") == expected
    assert [row[3] for row in read(content, columns=columns | {"demand": "a+b"})] == [9, 9]


def test_with_no_agent_and_no_resource_there_is_one_of_each(read):
    assert read("time,demand,host\n0,4,a\n9,0,b", resource="cpu") == [
        (0, "all", "cpu", 4),
        (9, "all", "cpu", 0),
    ]
    assert "These are not read: host" in read.notes[0]


@pytest.mark.parametrize("gap", ["", "NaN", "null"])
def test_a_column_for_each_agent(read, gap):
    rows = read(f"Time,web,Batch\n0,8,{gap}\n60,7,1\n120,7,2", resource="cpu")
    assert [row[3] for row in rows if row[1] == "Batch"] == [0, 1, 2]
    assert [row[3] for row in rows if row[1] == "web"] == [8, 7, 7]
    assert read.trace.until == 180
    assert "there are 1" in read.notes[1]


def test_a_column_for_each_resource(read):
    rows = read("time,agent,CPU,disk\n0,a,1,2\n0,b,3,4", pool=pool_of("cpu", "disk"), resource="")
    assert rows == [
        (0, "a", "cpu", 1),
        (0, "a", "disk", 2),
        (0, "b", "cpu", 3),
        (0, "b", "disk", 4),
    ]


def test_a_decimal_mark_that_one_column_shows_holds_for_the_others(read):
    assert [row[3] for row in read("time;a;b\n0;1.234;0,5")] == [1234, 0.5]


def test_merged_rows_are_reported(read):
    read(PLAIN + "60,web,cpu,1250.25\n0,Zoë,cpu,1.5\n")
    assert read.notes == ["2 of the rows repeated another and counted once, the first on line 6"]


@pytest.mark.parametrize(
    ("content", "kind", "is_told"),
    [
        (at(0, 0, 30), "", True),
        (at(0, 0.4, 3.1, 3.3, 9), "", True),
        (at(0, 0.4, 3.1, 3.3, 9), "demand", False),
        (at(0, 15, 30, 45.1, 60), "", False),
        (at(0, 400, 3100, 3300, 9000), "", False),
        (PLAIN, "", False),
    ],
)
def test_what_looks_like_a_request_log_is_pointed_out(read, content, kind, is_told):
    read(content, kind=kind)
    assert any("looks like a request log" in note for note in read.notes) == is_told


def test_a_tenant_column_counts_once_it_is_named_or_the_pool_has_tenants(read):
    content = "time,agent,resource,demand,tenant\n0,a,cpu,1,x\n0,b,cpu,1,y"
    read(content)
    assert read.trace.tenants == ("default", "default")
    for reading in ({"columns": {"tenant": "tenant"}}, {"pool": pool_of("cpu", tenants=["x"])}):
        read(content, **reading)
        assert read.trace.tenants == ("x", "y")


def test_one_name_in_two_tenants_is_two_agents(read):
    read("time,agent,team,demand\n0,a,x,1\n0,a,y,2", columns={"tenant": "team"})
    assert read.trace.agents == ("x/a", "y/a")


@pytest.mark.parametrize("other", ["Web", "web.", "\uff57eb", "web2"])
def test_names_that_look_alike_stay_apart_and_are_pointed_out(read, other):
    read(f"time,agent,demand\n0,web,1\n0,{other},0")
    assert set(read.trace.agents) == {"web", other}
    assert sum("count as two agents" in note for note in read.notes) == (other != "web2")


def test_a_column_of_text_beside_the_agents_columns_is_named(read):
    with pytest.raises(InputError, match=r"one agent's demand: remove Remarks$"):
        read("Time,web,batch,Remarks\n0,80,60,fine")
