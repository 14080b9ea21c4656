import pytest

from streamrm.config.load import PATTERN_NAMES, load_config
from streamrm.errors import InputError
from streamrm.estimation.model.patterns import PATTERNS, WIDE

CLEAN = """\
# Zürich
[orbits]
sources = ["a–b.csv"]
[feeds.first]
bbox = [1, 2, 3, 4]
[feeds.ku]
bbox = [-3.5, 46, 10, 51]
stations = "tables/stations.csv"
"""


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "streamrm.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_config(path)

    return load


def test_paths_are_relative_to_the_file(load, tmp_path):
    config = load(CLEAN)
    assert config.feeds["ku"].stations == tmp_path / "tables/stations.csv"
    assert config.directory == tmp_path
    assert config.orbits.sources == ("a–b.csv",)


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "cp1252")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("-3.5", "−3.5").replace(" = ", "\u00a0= "),
    ],
    ids=range(6),
)
def test_resaved_forms_are_the_same_configuration(load, content):
    assert load(content) == load(CLEAN)


@pytest.mark.parametrize(
    ("addition", "message"),
    [
        ("widht_deg = [4, 20]", "feeds.ku: unknown key 'widht_deg': did you mean 'width_deg'?"),
        ("window = 2", "did you mean 'window_s'?"),
        ("time_zone = 'UTC'", "it belongs under [feeds.NAME.input]"),
        ("[mqqt]", "unknown key 'mqqt': did you mean 'mqtt'?"),
        ("[directory]", "unknown key 'directory'"),
        ("window_s = '1'", "feeds.ku.window_s: expected a number, got text in quotes"),
        ("window_s = 0", "feeds.ku.window_s: expected a number >= 0.1"),
        ("window_s = nan", "feeds.ku.window_s: expected a number"),
        ("window_s = 1,5", "line 9, column 13): write numbers with a decimal point"),
        ("width_deg = [20, 4]", "feeds.ku: width_deg must be [narrowest, widest]"),
        ("pattern = 'ariy'", "feeds.ku.pattern: 'ariy' is unknown: did you mean 'airy'?"),
        ("pattern = 'gaussian'", "choose from auto, airy"),
        ("pattern = “auto”", "use straight quotes"),
        ("pattern = auto", "put text in quotes"),
        ('watch = "C:\\Users\\w.csv"', "single quotes"),
        ("watch = 3", "feeds.ku.watch: expected a path"),
        ("input.format = 'SenML'", "feeds.ku.input.format: 'SenML' is unknown: did you mean 'senml'?"),
        ("input.time_zone = 'Mars/Base'", "feeds.ku.input: time_zone 'Mars/Base' is unknown"),
        ("input.encoding = 'hex'", "encoding 'hex' is unknown"),
        ("input.topic = 'a/x{station}'", "topic must be an MQTT filter"),
        ("input.where.name = [1]", "feeds.ku.input.where.name: expected"),
        ("input.fields.powr = 'p'", "feeds.ku.input.fields: unknown key 'powr': did you mean 'power'?"),
        ("[feeds.ka]", "feeds.ka: the key bbox is missing"),
        ("[[hooks]]\ntype = 'webhok'", "did you mean 'webhook'?"),
        ("[[hooks]]\ntype = 'webhook'\nulr = ''", "hooks[0]: unknown key 'ulr': did you mean 'url'?"),
        *((f"[feeds.'{name}']", "goes into topics") for name in ("a/b", "a+", "{a}", "a b", "..", "", "é")),
    ],
)
def test_an_error_names_the_file_the_key_and_the_mend(load, tmp_path, addition, message):
    with pytest.raises(InputError) as caught:
        load(CLEAN + addition + "\n")
    assert str(caught.value).startswith(f"{tmp_path / 'streamrm.toml'}: ")
    assert message in str(caught.value)


@pytest.mark.parametrize(
    ("content", "message"), [("", r"add \[orbits\]"), ("[orbits]\n[feeds]\nbbox = 1", r"\[feeds\.ku\]")]
)
def test_a_missing_section_is_shown(load, content, message):
    with pytest.raises(InputError, match=message):
        load(content)


@pytest.mark.parametrize("line", ['url = "mqtt://me:hunter2@host', 'url = "ftp://me:hunter2@host"'])
def test_an_error_never_quotes_a_password(load, line):
    with pytest.raises(InputError) as caught:
        load(f"{CLEAN}[mqtt]\n{line}\n")
    assert "hunter2" not in str(caught.value)


def test_a_missing_file(tmp_path):
    with pytest.raises(InputError, match=r"none\.toml: cannot be read: No such file"):
        load_config(tmp_path / "none.toml")


def test_the_loader_knows_every_pattern():
    assert set(PATTERN_NAMES) == {"auto", WIDE, *PATTERNS}
