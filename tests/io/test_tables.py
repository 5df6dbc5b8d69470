import gzip
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import unfringe

NAMES = ["u", "v", "re", "im", "sigma"]
ROWS = [
    [1200.5, -30.25, 0.5, -0.125, 0.01],
    [-4.0, 1e5, -2.5e-7, 3.0, 0.5],
    [7.75, 8.0, 9.0, 1.5, 2.0],
]


def text(separator=",", names=NAMES, order=range(5), comma=False, quote="", head="", blank=False):
    rows = [names, *([repr(x).replace(".", "," if comma else ".") for x in row] for row in ROWS)]
    lines = [separator.join(f"{quote}{row[i]}{quote}" for i in order) for row in rows]
    return head + ("\n" + separator * 4 + "\n\n" if blank else "\n").join(lines) + "\n"


def assert_clean(path):
    data = unfringe.read(path)
    np.testing.assert_allclose(
        np.column_stack([data.u, data.v, data.values.real, data.values.imag, data.sigma]), ROWS
    )


@given(
    separator=st.sampled_from([",", ";", "\t", " ", "   ", "|", ", "]),
    encoding=st.sampled_from(
        ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
    ),
    names=st.sampled_from(
        [
            NAMES,
            ["U", "V", "Re", "IM", "Sigma"],
            ["u (lambda)", "v (lambda)", "real", "imag", "sigma [Jy]"],
        ]
    ),
    order=st.permutations(range(5)),
    comma=st.booleans(),
    quoted=st.booleans(),
    head=st.sampled_from(["", "Données de 3C 273, 12 March 2019\n", "# 2 nights\n\n", "sep=;\n"]),
    blank=st.booleans(),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_a_table_as_people_save_it(
    tmp_path, separator, encoding, names, order, comma, quoted, head, blank, newline
):
    quote = '"' if quoted or (comma and "," in separator) else ""
    content = text(separator, names, order, comma, quote, head, blank).replace("\n", newline)
    (tmp_path / "t.csv").write_bytes(content.encode(encoding))
    assert_clean(tmp_path / "t.csv")


@pytest.mark.parametrize(
    "content",
    [
        "# " + text(" "),
        text().split("\n", 1)[1],
        text(";", comma=True).replace("1200,5", "1.200,5"),
        text(quote='"').replace("1200.5", "1,200.5"),
        text().replace("-", "−").replace("e−07", "D-07"),
        "".join(f"{line},{'' if i else 'w'}\n" for i, line in enumerate(text().splitlines())),
        text() + text().split("\n")[0],
        "".join(
            f"{line},{'M 87' if i else 'source'}\n" for i, line in enumerate(text().splitlines())
        ),
        "".join(f"{i or ''},{line}\n" for i, line in enumerate(text().splitlines())),
    ],
)
def test_more_ways_to_save_it(tmp_path, content):
    (tmp_path / "t.txt").write_text(content, "utf-8")
    assert_clean(tmp_path / "t.txt")
    (tmp_path / "t.gz").write_bytes(gzip.compress(content.encode()))
    assert_clean(tmp_path / "t.gz")


def test_units_weights_and_metres(tmp_path):
    (tmp_path / "t.csv").write_text(
        "u (klambda),v [m],re (mJy),im,weight,freq_GHz\n2,10,500,0,4,2.99792458\n"
    )
    data = unfringe.read(tmp_path / "t.csv")
    assert (data.u[0], data.v[0], data.values[0], data.sigma[0]) == pytest.approx(
        (2000, 100, 0.5, 0.5)
    )


def test_a_purify_table_has_an_index_and_a_complex_sigma(tmp_path):
    (tmp_path / "t.vis").write_text(" 1 10.5 20 1 2 0.2\n 7 30 40 3 4 0.2\n")
    data = unfringe.read(tmp_path / "t.vis")
    assert (data.u[1], data.values[1], data.sigma[1]) == pytest.approx((30, 3 + 4j, 0.2 / 2**0.5))


def test_nan_and_flagged_rows_are_dropped_and_counted(cli):
    rows = [
        "1,2,3,4,1,0",
        "1,2,nan,4,1,0",
        "1,2,,4,1,0",
        "#DIV/0!,2,3,4,1,0",
        "1,2,3,4,1,TRUE",
        "1,2,3,4,0,0",
        "5,6,7,8,1,false",
    ]
    Path("t.csv").write_text("\n".join(["u,v,re,im,sigma,flag", *rows]))
    facts = cli("info", "t.csv", "--json")
    assert facts["counts"] == {"vis": 2} and facts["dropped"] == {"flagged": 2, "not finite": 3}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("u,v,re,im,sigma\n", "no table of numbers"),
        (text() + "1,2,3", "line 5 has 3 values"),
        (text().replace("9.0", "nine"), "line 4: 'nine' is not a number"),
        ("u,v,re,sigma\n1,2,3,4\n", "no column for im"),
        ("u,v,re,im,sigma\n1,2,3,4,0\n", "no usable visibilities (1 flagged)"),
        ("1.5 2 3 4 5 6\n2.5 2 3 4 5 6\n", "add a header"),
        ("1,0.2,0.3\n2,0.4,0.1\n", "coverage but no visibilities"),
        ("u (parsec),v,re,im\n1,2,3,4\n", "unit of 'u (parsec)'"),
        ("u,v,re,im\n0,0,1,1\n", "all zero"),
    ],
)
def test_a_bad_table_gets_one_message(cli, content, cause):
    Path("bad.csv").write_text(content)
    message = cli.fails("image", "bad.csv")
    assert "bad.csv" in message and cause in message
    assert [path.name for path in Path().iterdir()] == ["bad.csv"]
