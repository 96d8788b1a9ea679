import pytest

from commonpool_broker.inputs.errors import InputError
from commonpool_broker.simulation import trace
from commonpool_broker.simulation.trace import read_trace, table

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


@pytest.fixture
def read(tmp_path):
    def rows(content):
        path = tmp_path / "t.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        found = read_trace(path)
        columns = zip(found.time, found.agent, found.resource, found.demand, strict=True)
        return [(t, found.agents[a], found.resources[r], d) for t, a, r, d in columns]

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
        ("timestamp,agent,resource,demand\n", 'no column "time"; if "timestamp" is that'),
        ("time (ms),agent,resource,demand\n", 'no column "time".*times are seconds'),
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
        (at(1700000000000), "divide milliseconds by 1000"),
    ],
    ids=lambda value: ascii(value)[-30:],
)
def test_a_fault_is_named_with_its_line_and_remedy(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("module", "limit", "value", "message"),
    [
        (table, "ROWS", 3, "t.csv:5: a trace may have 3 rows"),
        (table, "FILE_BYTES", 50, "MiB at most"),
        (trace, "AGENTS", 1, 't.csv:3: agent: "web" is one more than the limit'),
    ],
)
def test_limits(read, monkeypatch, module, limit, value, message):
    monkeypatch.setattr(module, limit, value)
    with pytest.raises(InputError, match=message):
        read(PLAIN)


def test_a_missing_file(tmp_path):
    with pytest.raises(InputError, match="cannot be read"):
        read_trace(tmp_path / "none.csv")
