import bz2
import gzip
import lzma
import warnings

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sktucker import as_tensor, distributed
from sktucker.io import read_tns, write_tns
from tests.helpers import contents

CLEAN = "1 1 2 1.5\n1 12 2 -2.25\n2 1 1 40\n3 2 3 0.001\n"
ENTRIES = (3, 12, 3), [[0, 0, 1, 2], [0, 11, 0, 1], [1, 1, 0, 2]], [1.5, -2.25, 40, 0.001]
CSV, GERMAN = CLEAN.replace(" ", ","), CLEAN.replace(" ", ";").replace(".", ",")
TOOLBOX = "sptensor\n3 \n3 12 3 \n4 \n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tns") / "sample.tns"

    def read(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_tns(path, **options)

    return read


VARIANTS = {
    "clean": CLEAN,
    "comments": "# a\n\n% b\n" + CLEAN.replace("40\n", "40 # 1,5\n\n  \n#\n") + "\n\n",
    "tabs and runs of spaces": CLEAN.replace(" ", "\t", 4).replace(" ", "   "),
    "commas": CSV,
    "commas and spaces": CLEAN.replace(" ", ", "),
    "bars": CLEAN.replace(" ", "|"),
    "spreadsheet": "Plays in 2024,,,,\n,,,,\ni,j,k,value,\n" + CSV.replace("\n", ",\n,,,,\n"),
    "all quoted": '"' + CSV.replace(",", '","').replace("\n", '"\n"')[:-1],
    "decimal commas": "sep=;\n" + GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "quoted decimal commas": '1,1,2,"1,5"\n1,12,2,"-2,25"\n2,1,1,40\n3,2,3,"0,001"\n',
    "numbered rows": pd.DataFrame(map(str.split, CLEAN.splitlines()), columns=[*"ijkv"]).to_csv(),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.strip(),
    "header": "user item tag value\n" + CLEAN,
    "exponents": CLEAN.replace("0.001", "1e-3").replace("40", "+4.0D+01"),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "float indices": CLEAN.replace(" ", ".0 "),
    "unsorted with repeats": "3 2 3 0.001\n2 1 1 30\n1 1 2 1.5\n2 1 1 10\n1 12 2 -2.25\n1 1 1 0\n",
    "zero-based": "0 0 1 1.5\n0 11 1 -2.25\n1 0 0 40\n2 1 2 0.001\n",
    "toolbox": TOOLBOX + CLEAN,
    **{
        encoding: ("Größe\n" + CLEAN).encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    **{module.__name__: module.compress(CLEAN.encode("utf-16")) for module in (gzip, bz2, lzma)},
}


@pytest.mark.parametrize("name", VARIANTS)
def test_files_as_people_save_them(read, name):
    assert contents(read(VARIANTS[name])) == ENTRIES


def test_one_line_and_no_lines(read):
    assert contents(read("2 3 7")) == ((2, 3), [[1], [2]], [7])
    assert contents(read("# nothing\n", shape=(2, 3))) == ((2, 3), [[], []], [])


def test_numbered_column_names_draw_a_warning(read):
    with pytest.warns(UserWarning, match="default column names"):
        read("0,1,2,3\n0,0,0,1.5\n")


def test_index_bases(read):
    text = "1 1 0 2.0\n2 3 1 4.0\n"
    with pytest.warns(UserWarning, match=r"Only modes \[2\].*index_base=\(1, 1, 0\)") as caught:
        assert read(text).shape == (3, 4, 2)
    assert caught[0].filename == __file__
    assert read(text, index_base=0).shape == (3, 4, 2)
    assert contents(read(text, index_base=(1, 1, 0))) == (
        (2, 3, 2),
        [[0, 1], [0, 2], [0, 1]],
        [2, 4],
    )


@pytest.mark.parametrize(
    ("text", "decimal", "value"),
    [("1;1;1,234", ",", 1.234), ("1;1;1,234", ".", 1234), ("1;1;1.234,5", ",", 1234.5)],
)
def test_the_decimal_option(read, text, decimal, value):
    assert read(text, decimal=decimal).data.tolist() == [value]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (CLEAN + "\n1 2 3.0\n", {}, "Line 6: there are 3 fields, but line 1 sets 4"),
        (CLEAN + "1 2.5 3 1\n", {}, "Line 5: an index is not a whole number"),
        (CLEAN + "1 -2 3 1\n", {}, "Line 5: an index is negative"),
        (CLEAN + "1 99999999999999999999 3 1\n", {}, "Line 5: .*too large"),
        (CLEAN + "1 2 3 nan\n", {}, "Line 5: the value is NaN"),
        (CLEAN + "total\n", {}, "Line 5"),
        ("1 x 2 1.5\n" + CLEAN, {}, "Line 1: a field is not a number"),
        ("1,,2,1.5\n", {}, "Line 1: a field is not a number"),
        ("# title\n5 1.0\n", {}, "Line 2: an entry needs 2 to 32 indices"),
        (CLEAN, {"shape": (3, 11, 3)}, "Line 2: index 12 .* of mode 1 is beyond"),
        (CLEAN, {"shape": (3, 12)}, "has 3 modes"),
        (CLEAN + "1 0 1 1\n", {"index_base": 1}, "Line 5: mode 1 has an index of 0"),
        (CLEAN, {"index_base": (1, 1)}, "index_base must be"),
        ("1;1;1,234\n", {}, "Line 1: the comma may mark decimals or thousands"),
        ("1;1;1,5\n2;2;1.234\n", {}, "Line 1: .*line 2 a point"),
        ("1;1;1.234,5\n", {}, "Line 1: .*pass decimal"),
        ("1;1;1.5\n", {"decimal": ","}, "Line 1: a field is not a number"),
        ("value,i,j\n7,1,2\n", {}, "'value' holds the values, so it must come last"),
        ("i,j,k,v\n1,1,2,\n", {}, "4 columns have names, but only 3"),
        (TOOLBOX + CLEAN[:-12], {}, "announces 4 entries, but there are 3"),
        ("sptensor\n3\n4 4\n", {}, "Line 3: .*each mode's length"),
        ("tensor\n2\n2 2\n1\n", {}, "only an sptensor"),
        ("i j k v\n1 1 1 1 0.5\n2 2 3 2 1.5\n", {}, "Line 2: .*like row numbers"),
        ("%%MatrixMarket matrix coordinate real general\n2 3 1\n1 1 5\n", {}, "mmread"),
        ("1\t1\t1\t2\t\n1\t\t2\t3\t7\n", {}, "Line 2: there are 5 fields"),
        ("", {}, "no entries"),
        (b"PK\x03\x04", {}, "zip"),
        (CLEAN + "1 " * 2**20, {}, "Line 5: it is over"),
        *[(m.compress(CLEAN.encode())[:-9], {}, "cut off.* line 1") for m in (gzip, bz2, lzma)],
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_faults_name_their_cause_and_line(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


@pytest.mark.filterwarnings("ignore")  # As an error, NumPy 2.0's warning would do the refusing.
@pytest.mark.parametrize("index", ["2.5", "25e-1", "0.5", "nan", "inf", "1e19", str(2**63)])
def test_no_index_is_cut_down_to_an_integer(read, index):
    with pytest.raises(ValueError, match="Line 5: an index is not a whole number, or is too large"):
        read(CLEAN + f"1 {index} 3 1\n")


def test_an_index_that_a_float_would_round_is_read_exactly(read):
    assert read(f"1 {2**53 + 1} 1.5\n").coords.tolist() == [[0], [2**53]]


def test_lines_and_progress_across_blocks(read, capsys):
    text, calls = "\r\n1 1 1\r\n" * 300_000, []
    assert read(text, progress=lambda *call: calls.append(call)).data.tolist() == [300_000]
    assert len(calls) > 2
    assert calls == sorted(calls)
    assert calls[-1] == (len(text), len(text))
    with pytest.raises(ValueError, match="Line 600001:"):
        read(text + "1 1 x")
    read(CLEAN, progress=True)
    assert "100%" in capsys.readouterr().err


PIECES = [
    *'0123456789 ,;.\t\n\r"#%-+e|\0é',
    "sptensor\n",
    "nan",
    "1 2 3\n",
    "9" * 19,
    "\xa0",
    "\x0c",
]


@settings(max_examples=1500)
@given(
    st.one_of(
        st.binary(max_size=60),
        st.lists(st.sampled_from(PIECES), max_size=30).map("".join),
        st.builds(
            lambda content, at, new, cut: content[:at] + new + content[at + cut :],
            st.sampled_from([v.encode() if isinstance(v, str) else v for v in VARIANTS.values()]),
            st.integers(0, 90),
            st.binary(max_size=2) | st.sampled_from(PIECES).map(str.encode),
            st.integers(0, 3),
        ),
    )
)
@pytest.mark.slow
def test_any_bytes_give_a_tensor_or_a_value_error(read, content):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Only modes|Line . is read as an entry")
        try:
            X = read(content)
        except ValueError:
            return
    assert contents(as_tensor(X)) == contents(X)


def test_file_urls(tmp_path):
    path, X = tmp_path / "50% of é #1.tns.gz", as_tensor([[1.0, 2.0]])
    write_tns(path.as_uri(), X)
    assert list(tmp_path.iterdir()) == [path]
    for prefix in ("file://", "FILE://localhost", "file:"):
        url = path.as_uri().replace("file://", prefix)
        assert contents(read_tns(url)) == contents(X)
    assert contents(distributed.read_tns(path.as_uri()).compute()) == contents(X)


@pytest.mark.parametrize(
    "function", [read_tns, distributed.read_tns, lambda path: write_tns(path, [[1, 2]])]
)
@pytest.mark.parametrize(
    ("url", "message"),
    [
        ("made-up://folder/x.tns", "made-up:// URLs are not supported"),
        ("cache::made-up://folder/x.tns", "URLs are not supported"),
        ("file://folder/x.tns", "does not name a file on this machine"),
    ],
)
def test_other_urls_are_refused(function, url, message):
    with pytest.raises(ValueError, match=message):
        function(url)
