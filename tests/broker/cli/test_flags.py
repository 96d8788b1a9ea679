import pytest

from commonpool._inputs.errors import InputError
from commonpool_broker.cli import main
from commonpool_broker.cli.flags import Parser, whole_number


@pytest.fixture
def parser():
    parser = Parser()
    parser.add_argument("--data-dir", default="usual")
    parser.add_argument("--clients", type=whole_number(5000), default=1)
    parser.add_argument("--json", action="store_true")
    return parser


def test_a_flag_beats_its_variable_which_beats_the_default(parser, monkeypatch):
    assert parser.parse_args([]).data_dir == "usual"
    monkeypatch.setenv("COMMONPOOL_DATA_DIR", "-odd name")
    assert parser.parse_args([]).data_dir == "-odd name"
    assert parser.parse_args(["--data-dir=given"]).data_dir == "given"


@pytest.mark.parametrize(("value", "on"), [("1", True), ("True", True), ("no", False), ("", False)])
def test_a_switch_reads_its_variable(parser, monkeypatch, value, on):
    monkeypatch.setenv("COMMONPOOL_JSON", value)
    assert parser.parse_args([]).json is on


def test_a_flag_in_a_section_of_the_help_reads_its_variable(parser, monkeypatch):
    parser.add_argument_group("more").add_argument("--pool")
    monkeypatch.setenv("COMMONPOOL_POOL", "garage")
    assert parser.parse_args([]).pool == "garage"


def test_a_switch_refuses_other_words(parser, monkeypatch):
    monkeypatch.setenv("COMMONPOOL_JSON", "maybe")
    with pytest.raises(InputError, match='COMMONPOOL_JSON is "maybe"'):
        parser.parse_args([])


def test_counts_are_written_as_in_a_config(parser):
    assert parser.parse_args(["--clients", "5k"]).clients == 5000


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ([], "required: COMMAND"),
        (["serve", "--listen", "7470"], "write HOST:PORT"),
        (["serve", "--listen", "127.0.0.1:70000"], "write HOST:PORT"),
        (["pool", "set-capacity", "a", "100"], "write RESOURCE=AMOUNT"),
        (["pool", "set-capacity", "a", "r=nan"], "nan"),
        (["loadtest", "--clients", "0"], "from 1 to 50,000"),
        (["loadtest", "--duration", "2h"], "from 100ms to 1h"),
        (["loadtest", "--plot", "run.txt"], "must end in one of .png"),
    ],
)
def test_bad_usage_exits_with_2_and_names_the_cause(words, cause, capsys):
    with pytest.raises(SystemExit) as stop:
        main(words)
    assert stop.value.code == 2
    assert cause in capsys.readouterr().err
