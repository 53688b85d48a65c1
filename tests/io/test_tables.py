"""Tables as people and spreadsheets save them."""

import warnings

import numpy as np
import pytest

from jaxrare.io._tables import read_measurements, read_table, write_table

DATA = np.random.default_rng(0).normal(1000, 70, 30).round(1)
MEAN, SD = DATA.mean(), DATA.std(ddof=1)
NAMED = "".join(f"S{row},{value}\n" for row, value in enumerate(DATA))
NUMBERED = "".join(f"{row};{value}\n" for row, value in enumerate(DATA, 1))
ALONE = "".join(f"{value}\n" for value in DATA)


@pytest.fixture
def measured(tmp_path):
    def measured(text, encoding="utf-8"):
        (tmp_path / "t.csv").write_bytes(text.encode(encoding))
        return read_measurements(tmp_path / "t.csv", "strength", any_name=True).tolist()

    return measured


@pytest.mark.parametrize(
    "text",
    [
        f"id,strength\n{NAMED}Mean,{MEAN}\n",
        f"id,strength\n{NAMED}Avg,{MEAN:.2f}\nStd Dev,{SD:.2f}\n",
        f"n°;strength\n{NUMBERED}Moyenne;{MEAN:.1f}\nÉcart-type;{SD:.1f}\n".replace(".", ","),
        f"id,strength\n{NAMED},\n最大,{DATA.max()}\n最小,{DATA.min()}\n件数,30\n",
        f"id,strength\n{NAMED},{DATA.sum():.1f}\n",
        f"id,strength\nMittel,{MEAN:.2f}\nStreuung,{SD:.2f}\n{NAMED}",
        f"id,strength\n{NAMED}Media,{MEAN:.0f}\nCV,{SD / MEAN:.1%}\nCaratteristico,{MEAN - 1.64 * SD:.0f}\n",
        f"strength\n{ALONE}{MEAN:.4f}\n{SD:.4f}\n",
        f"{ALONE}\n{MEAN:.3f}\n",
    ],
    ids=range(9),
)
def test_summary_rows_are_known_by_their_place_and_values(measured, text):
    with pytest.warns(UserWarning, match="left out as a summary.*line"):
        assert measured(text) == DATA.tolist()


@pytest.mark.parametrize(
    "text",
    [
        f"Nr;strength\n{NUMBERED}Mittelwert;961.8\nStandardabweichung;44.6\n".replace(".", ","),
        f"Nr;strength\nØ;961.8\n{NUMBERED}",
        f"Nr;strength\n{NUMBERED}5%-Quantil;861.3\n",
        f"Nr;strength\n{NUMBERED}平均;961.8\nP5;861.3\n;44.6\n",
        f"Nr;strength\n{NUMBERED}".replace("\n9;", "\nSollwert;900\n9;"),
        f"id,strength\n{NAMED}Nominal,900\n",
        "strength;Nr\n" + "".join(f"{x};{row}\n" for row, x in enumerate(DATA)) + "961.8;Moyenne\n",
        "Nr;strength;t\n" + NUMBERED.replace("\n", ";1.2e-3\n") + ";961.8;Mittel\n",
    ],
    ids=range(8),
)
def test_a_word_in_a_column_of_numbers_marks_a_row_that_is_not_data(measured, text):
    with pytest.warns(UserWarning, match="left out.*line"):
        assert measured(text) == DATA.tolist()


def test_a_summary_that_is_out_of_date_and_has_no_label_raises_a_doubt(measured):
    with pytest.warns(UserWarning, match="read as data.*line 33"):
        measured(f"strength\n{ALONE}961.8\n{1.1 * SD:.1f}\n")


@pytest.mark.filterwarnings("error")
def test_remarks_and_odd_labels_do_not_cost_a_measurement(measured):
    rows = NUMBERED.replace("\n", ";12\n").replace(";12\n9;", ";torn\n8a;").replace("\n20;", "\nn/a;")
    assert measured(f"Nr;strength;t\n{rows}") == DATA.tolist()


@pytest.mark.slow
def test_measurements_do_not_pass_for_summaries(measured):
    """Each file has a chance of at most 1e-3, so more than two of 300 has one of 0.4%."""
    generator, lost = np.random.default_rng(0), 0
    for size in generator.integers(5, 60, 300):
        data = generator.lognormal(generator.uniform(1, 7), 0.2, size).round(generator.integers(3))
        with warnings.catch_warnings(action="ignore"):
            lost += measured("id,strength\n" + "".join(f"S{i},{x}\n" for i, x in enumerate(data))) != data.tolist()
    assert lost <= 2


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        f"Specimen,Strength (MPa)\n{NAMED}",
        f"id,strength [N/mm²]\n{NAMED}",
        f"id,Strength in MPa\n{NAMED}",
        f"id,strength\n-,MPa\n{NAMED}",
        f"id,strength\n,[10^6 N/m2]\n{NAMED}",
        f"id,strength\n-,-\n{NAMED}",
        f"fc\nMPa\n{ALONE}",
        f"```\nstrength\n{ALONE}```\n",
        ALONE,
        ALONE.replace(".", ","),
    ],
    ids=range(10),
)
def test_units_and_a_column_with_no_header(measured, text):
    assert measured(text) == measured(text.replace("\n", "\r\n"), "utf-16") == DATA.tolist()


def test_a_missing_measurement_is_left_out_with_a_note_and_a_mistyped_one_is_refused(measured):
    with pytest.warns(UserWarning, match="missing on lines 2, 33"):
        assert measured(f"id,strength\nS90,n/a\n{NAMED}S91,NaN\nS92,\n") == DATA.tolist()
    for cell in "about 900", "<800", "9O0":
        with pytest.raises(ValueError, match=r"line 2.*is not a number"):
            measured(f"strength\n{cell}\n{ALONE}")
    with pytest.raises(ValueError, match="a header and no measurements"):
        measured("strength\n")


@pytest.mark.parametrize(
    ("text", "outcome"),
    [
        ("a,y\r1,1234.5\r2,-0.25\r", [1234.5, -0.25]),
        ("sep=;\na;y\n1;1.234,5\n\n2;\N{MINUS SIGN}2,5E-01\n", [1234.5, -0.25]),
        ('a,y\n1,"1,234.5"\n2, -0.25 \n', [1234.5, -0.25]),
        ("y\n1\N{NO-BREAK SPACE}234,5\n-0,25\n", [1234.5, -0.25]),
        ("a y\n1   1.2345D+03\n2   -0.25\n", [1234.5, -0.25]),
        ("# y a\n1234.5 1\n# a remark\n-0.25 2\n", [1234.5, -0.25]),
        ("# y,a\n1234.5,1\n-0.25,2\n", [1234.5, -0.25]),
        ("Runs with y in mm\na,y\n#1,1234.5\n#2,-0.25\n", [1234.5, -0.25]),
        ("a y b\n1 2\n", "line 2 has fewer cells"),
        ("a,y,\n1,2,5\n", "line 2 has more cells"),
        ("y,a\n#REF!,1\n", "'#REF!' is not a number"),
        ("a,y\n1,2\nTotal,2\n", "line 3 is a summary"),
        ('y,a\n1,"open\n2,b\n', "swallowed"),
        ("a;y\n0.00101;12,345\n", "line 2.*ambiguous"),
        ("a;y\n1;1.234\n", "line 2.*ambiguous"),
        ("a,y\n1,0,25\n", "line 2 has more cells"),
        ("a,y\n1,high\n", "line 2, column 'y': 'high' is not a number"),
        ("a,b\n1,2\n", "no header row with the columns y"),
        ("y,y\n1,2\n", "2 columns named"),
    ],
)
def test_tables_are_read_right_or_refused_by_cause(tmp_path, text, outcome):
    (tmp_path / "t.csv").write_bytes(text.encode())
    if isinstance(outcome, str):
        with pytest.raises(ValueError, match=outcome):
            read_table(tmp_path / "t.csv", ["y"], ["a"]).numbers("y")
    else:
        assert read_table(tmp_path / "t.csv", ["y"]).numbers("y").tolist() == outcome


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    with (tmp_path / "t.csv").open("w") as file:
        write_table(file, ["=1+1", "1e5", "E", "e"], [[1, 2, 3, 4]])
    assert (tmp_path / "t.csv").read_text().startswith("'=1+1,'1e5,")
    assert list(read_table(tmp_path / "t.csv", ["=1+1", "1e5", "e", "E"]).cells.values()) == [
        ["1"],
        ["2"],
        ["4"],
        ["3"],
    ]
