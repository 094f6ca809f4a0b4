"""Queries from files: the result of a clean table, or a message whose cure gives that result."""

import csv
import io
import re
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, reject
from hypothesis import strategies as st

import dolfinx_nlrom as nlrom
from dolfinx_nlrom.parameters import queries

# The values of k and h that most files here hold, as numbers and in two notations.
ROWS = [[1250.5, -0.5], [0.35, 2000.0], [7.0, 0.125]]
BODY = "1250.5,-0.5\n0.35,2000\n7,0.125\n"
EUROPEAN = "k;h\n1250,5;-0,5\n0,35;2000\n7;0,125\n"


def read(text, **options):
    """Return what pandas reads from a file with this ``text``."""
    return pd.read_csv(io.StringIO(text), **options)


def parsed(values, names=("k", "h")):
    """Return the rows that a model with the parameters ``names`` takes from ``values``."""
    return queries.parse(names, values, "values")[0].tolist()


def refusal(values, names=("k", "h")):
    """Return the message with which ``values`` are refused, which must be one short paragraph."""
    with pytest.raises((ValueError, TypeError)) as error:
        parsed(values, names)
    message = str(error.value)
    assert len(message) < 330
    assert "\n" not in message
    return message


def printed_options(message):
    """Return the keywords that ``message`` advises for pandas.read_csv: the first of two."""
    keywords = re.search(r"read_csv ((?:\w+=(?:r?'[^']+'|\"'\"|\[.*?\]|\w+)(?:, )?)+)", message)
    return eval(f"dict({keywords[1]})")


@pytest.mark.parametrize(
    "text",
    [
        "H,K\n-0.5,1250.5\n2000,0.35\n0.125,7\n",
        " h , k \n-0.5 , 1250.5\n2000 , 0.35\n0.125 , 7\n",
        "h\u00a0,\u00a0k\n\u22120.5,1250.5\u00a0\n2000,0.35\n0.125,7\n",
        'h, "k"\n-0.5, "1250.5"\n2000, "0.35"\n0.125, "7"\n',
        "h (W/m2K),K [W/(m K)]\n-0.5,1250.5\n2000,0.35\n0.125,7\n",
        "# h,k\n-0.5,1250.5\n2000,0.35\n0.125,7\n",
        "K,k,h,h [mm]\n0,1250.5,-0.5,0\n0,0.35,2000,0\n0,7,0.125,0\n",
        f"\u00ef\u00bb\u00bfk,h\n{BODY}",
        f"k,h\n{BODY},\n , \n",
        "k,h,,\n" + BODY.replace("\n", ",,\n"),
    ],
)
def test_what_is_unambiguous_is_read(text):
    assert parsed(read(text)) == ROWS
    assert parsed(read(text, dtype=str)) == ROWS
    assert parsed(read(text).to_dict("records")) == ROWS
    assert parsed(list(csv.DictReader(io.StringIO(text)))) == ROWS


def test_columns_of_any_type_that_holds_numbers():
    table = pd.DataFrame(ROWS, columns=["k", "h"])
    for other in (table.astype(object), table.convert_dtypes(), table.map(Decimal)):
        assert parsed(other) == parsed(other.to_numpy()) == parsed(dict(other.items())) == ROWS
        assert parsed(other.assign(case="a").iloc[1]) == ROWS[1:2]
    assert parsed(read(f"k,h\nW/mK,m\n{BODY}", header=[0, 1])) == ROWS
    assert parsed([{"k": 1, "h": 2, "note": "a"}, {"h": 4, "k": 3}]) == [[1, 2], [3, 4]]
    assert "h is NaN in row 1" in refusal(table.convert_dtypes().mask(table == 2000))
    assert "h is NaN in row 1" in refusal(np.ma.masked_equal(ROWS, 2000))
    assert "real numbers" in refusal(table.assign(h=True))
    assert "not 1j in row 2" in refusal(table.assign(h=pd.Series([1, 2, 1j], dtype=object)))


@pytest.mark.parametrize(
    "text",
    [
        f"k,h\n{BODY}".replace(",", ";"),
        f"k,h\n{BODY}".replace(",", "\t"),
        f"k,h\n{BODY}".replace(",", "|"),
        f"k,h\n{BODY}".replace(",", "   "),
        EUROPEAN,
        f"sep=,\nk,h\n{BODY}".replace(",", ";"),
        EUROPEAN.replace("1250", "1.250").replace("2000", "2.000"),
        EUROPEAN.replace("1250", "1 250").replace("2000", "2 000"),
        f"k,h\n{BODY}".replace("1250.5", '"1,250.5"').replace("2000", '"2,000"'),
        'k,h\n"1250,5","-0,5"\n"0,35",2000\n7,"0,125"\n',
        f"A sweep of k and h\nk,h\n{BODY}",
        f"A sweep,\n\nby,me\n,\nK,H\n{BODY}",
        f"k,h\nW/mK,1/s\n{BODY}",
        f"k,h\n[W/mK],\nmean,mean\n{BODY}",
        "k,h\n1250.5,-0.5\n# Now the rest\n0.35,2000\n7,0.125\n",
        "k,h\n" + BODY.replace("\n", ",\n"),
    ],
)
def test_the_options_that_are_printed_read_the_file(text):
    options = printed_options(refusal(read(text)))
    try:
        rows = parsed(read(text, **options))
    except ValueError as error:  # The notation of the numbers shows once the columns are split.
        rows = parsed(read(text, **options | printed_options(str(error))))
    assert rows == ROWS


def test_a_header_that_is_absent_or_elsewhere():
    assert "header=None" in refusal(read(BODY))
    assert "header=None" in refusal(read("0.5,0.5\n1,2"))
    assert parsed(read(BODY, header=None, names=["k", "h"])) == ROWS
    assert printed_options(refusal(read(f"k,h\n{BODY}", header=None))) == {"header": 0}
    for values, expected in (
        (read(f"k,h\n{BODY}", index_col=0), ROWS),
        (read("name,a,b\nh,2,4\nk,1,3\n"), [[1, 2], [3, 4]]),
    ):
        cure = re.search(r"values\.\w+\(.*\)(\.T)?", refusal(values))[0]
        assert parsed(eval(cure)) == expected


def test_a_sign_that_is_ambiguous_is_not_guessed():
    message = refusal(read('k,h\n"1,250",1\n'))
    assert "decimal=','" in message
    assert "thousands=','" in message
    text = "k;h\n1.250;0,5\n700;1,5\n"
    values = read(text, sep=";", decimal=",")
    message = refusal(values)
    assert parsed(read(text, sep=";", **printed_options(message))) == [[1250, 0.5], [700, 1.5]]
    as_floats = eval(re.search(r"values\.astype\(.*\)", message)[0])
    assert parsed(as_floats) == [[1.25, 0.5], [700, 1.5]]
    # One comma among points is a slip, which no option reads.
    assert "read_csv" not in refusal(read('k,h\n0.5,1\n"1,5",1\n'))


def test_labels_that_may_be_on_the_wrong_columns_are_warned_of():
    text = "k,h,weight\n" + BODY.replace("\n", ",1,\n")
    with pytest.warns(UserWarning, match="wrong column") as warned:
        parsed(read(text))
    assert parsed(read(text, **printed_options(str(warned[0].message)))) == ROWS


def test_numbers_that_were_split_at_their_commas_are_warned_of():
    text = "k\n1,5\n2,25\n"
    with pytest.warns(UserWarning, match="split each number") as warned:
        parsed(read(text), ("k",))
    assert parsed(read(text, **printed_options(str(warned[0].message))), ("k",)) == [[1.5], [2.25]]
    assert parsed(read(text).rename_axis("case"), ("k",)) == [[5], [25]]


@pytest.mark.parametrize("cell", ["-", "n.a.", "#DIV/0!", "5 %", "1_0", "(0.5)", "x" * 999])
def test_a_bad_cell_is_named(cell):
    lines = ["k,h", *(f"{i},{cell if i == 40 else 0.5}" for i in range(60))]
    table = read("\n".join(lines))
    for values in (table, table.to_dict("records"), dict(table.items())):
        message = refusal(values)
        assert f"values['h'] has '{cell[:30]}" in message
        assert " in row 40," in message
    assert "in row 30 (labelled 40)" in refusal(table[10:])
    assert len(parsed(table.drop(40))) == 59


def test_missing_names_are_listed_and_the_table_is_not():
    assert "sep=';'" in refusal(read("k;film\n1;2\n"))
    table = pd.DataFrame(np.ones((2, 300))).add_prefix("sensor ")
    assert "and 294 more]. Missing: ['k', 'h']" in refusal(table)


@pytest.mark.parametrize("header", ["k,h,k", "k,h, k", "K,h,K", "k [m],h,k [mm]"])
def test_twins_are_refused(header):
    assert "names 'k' more than once" in refusal(read(f"{header}\n1,2,3\n"))


def test_names_that_differ_in_case_or_by_a_suffix_stay_apart():
    assert parsed(read(" K,k [m]\n1,2\n"), ("k", "K")) == [[2, 1]]
    assert "Missing: ['K']" in refusal(read("k,x\n1,2\n"), ("k", "K"))
    assert "Missing: ['Re']" in refusal(read("re,RE\n1,2\n"), ("Re", "RE"))
    assert parsed(read("k.1,k\n1,2\n"), ("k", "k.1")) == [[2, 1]]
    assert "Missing: ['k']" in refusal(read("k[0],h\n1,2\n"))
    assert "Missing: ['k [m]']" in refusal(read("k [mm],h\n1,2\n"), ("k [m]", "h"))


def test_position_counts_only_where_no_label_is_against_it():
    for header in ("a,b", "K,b", "0,1"):
        with pytest.warns(UserWarning, match="by position") as warned:
            assert parsed(read(f"{header},\n" + BODY.replace("\n", ",\n"))) == ROWS
        assert warned[0].filename == __file__
    assert "Missing: ['h']" in refusal(read(f"a,K\n{BODY}"))
    assert parsed(pd.Series([1, 2], ["J", "K"], name="k"), ("k",)) == [[1], [2]]
    assert "Missing: ['k', 'h']" in refusal([{"a": 1, "b": 2}])


def test_an_empty_row_gets_no_answer_and_a_missing_value_is_refused():
    values = read("k,h\n1,2\n,\n3,4\n")
    with pytest.warns(UserWarning, match="do not line up") as warned:
        assert parsed(values) == [[1, 2], [3, 4]]
    cured = eval(re.search(r"values\.dropna\(.*\)", str(warned[0].message))[0])
    assert cured.to_numpy().tolist() == parsed(cured)
    assert list(cured.index) == [0, 1]
    assert "h is NaN in row 2" in refusal(read("k,h\n1,2\n,\n3,\n"))
    assert "k is NaN in row 1" in refusal(read("k,h,case\n1,2,a\n,,b\n"))
    assert "row 1 (labelled b)" in refusal(read("k,h,case\n1,2,a\n,,b\n", index_col="case"))
    assert "k is NaN in row 1" in refusal(pd.DataFrame({"k": [1, np.nan]}), ("k",))


NUMBER = st.floats(-1e9, 1e9).map(lambda x: round(x, 4))
SPELLING = st.sampled_from([str.upper, " {} ".format, "{} [m/s]".format])


@given(
    rows=st.lists(st.tuples(NUMBER, NUMBER, NUMBER), min_size=1, max_size=5),
    order=st.permutations(range(3)),
    spellings=st.lists(SPELLING, min_size=3, max_size=3),
    signs=st.sampled_from([",.", ";.", ";,", "\t.", "\t,"]),
    has_title=st.booleans(),
)
def test_no_way_to_save_a_table_changes_its_numbers(rows, order, spellings, signs, has_title):
    """A file is read rightly at once, or after the cure that its one refusal prints."""
    names = ("k", "width", "t")
    table = pd.DataFrame(rows, columns=[spell(name) for spell, name in zip(spellings, names)])
    separator, decimal = signs
    text = table.iloc[:, order].to_csv(index=False, sep=separator, decimal=decimal)
    if has_title:
        text = f"Runs{separator * 2}\n{text}"
    try:
        result = parsed(read(text), names)
    except pd.errors.ParserError:  # pandas itself stops at rows with more commas than the first.
        reject()
    except ValueError as error:
        result = parsed(read(text, **printed_options(str(error))), names)
    np.testing.assert_allclose(result, rows, 1e-15)


def test_a_row_of_a_table_changes_a_point():
    def changed(changes):
        return queries.changed_point(("k", "h"), np.array([1.0, 2.0]), changes, "at").tolist()

    table = read("case, H\na,5\nb,6\n")
    assert changed({"h": 5}) == changed(table.iloc[0]) == changed(table[:1]) == [1, 5]
    for changes, words in ((table, "one number"), (table[["case"]], "Missing"), ([1, 2], "dict")):
        with pytest.raises((ValueError, TypeError), match=words):
            changed(changes)


def test_a_file_is_read_alike_wherever_values_are_taken(rich):
    _, problem, model = rich
    table = read("case, T ,K [W/mK]\na,0.8,0.3\nb,0.4,0.9\n,,\n", dtype=str)
    rows = np.array([[0.3, 0.8], [0.9, 0.4]])
    np.testing.assert_array_equal(model.solve(table).latent, model.solve(rows).latent)
    np.testing.assert_array_equal(problem.solve(table)[1].x.array, problem.solve(rows[1]).x.array)
    assert nlrom.validate(problem, model, table).parameters["t"].tolist() == [0.8, 0.4]
    for make in (
        lambda values: nlrom.pod_basis(problem, values),
        lambda values: nlrom.residual_basis(problem, samples=values),
    ):
        np.testing.assert_allclose(make(table).singular_values, make(rows).singular_values, 1e-13)
        with pytest.raises(ValueError, match="sep=';'"):
            make(read("k;t\n1;0\n"))
