"""What goes into a paper: `summary.tex`, vector figures, and warnings that are worth reading."""

import re
from pathlib import Path

import pytest

from dhlnn_cli.reports import latex
from dhlnn_cli.reports.merged_warnings import by_kind, with_their_cells
from dhlnn_cli.reports.tables import TextTable
from tests.reports.test_verdicts import standing
from tests.runs.test_growth import sweep
from tests.support import SMALLEST, metrics


def tables(text):
    """Each float's caption and its rows of cells, once LaTeX's own rules are seen to hold."""
    found = []
    for table in re.findall(r"\\begin\{table\}(.*?)\\end\{table\}", text, re.S):
        bare = re.sub(r"\\[\\{}&$%#_]", "", table)
        assert (bare.count("{"), bare.count("$") % 2) == (bare.count("}"), 0)
        assert not re.search("[%#_]", bare)
        columns = len(re.findall("[lr]", re.search(r"\\begin\{tabular\}(.*)", table)[1]))
        rows = [x[:-3].split(" & ") for x in table.splitlines() if x.endswith(r" \\")]
        for row in rows:
            spans = (re.match(r"\\multicolumn\{(\d+)", cell) for cell in row)
            assert sum(int(span[1]) if span else 1 for span in spans) == columns
        found.append((re.search(r"\\caption\{(.*)\}", table)[1], rows))
    return found


@pytest.mark.usefixtures("no_figures")
def test_methods_go_against_the_swept_values_and_only_a_sure_best_is_bold(cli):
    sweep(cli, "method=whalley_wilmott cost=0,0.004 eval.paths=5000 option.steps=30")
    text = Path("s/summary.tex").read_text()
    (caption, (across, values, *rows)), _ = tables(text)
    assert r"\toprule" in text
    assert r"$\pm$ is a 95\% interval over the test paths of one seed" in caption
    assert (across[1][-6:], values[1][-3:], values[2][-7:]) == ("{cost}", "{0}", "{0.004}")
    means = metrics("s", "means.csv").query("cost == 0.004").set_index("method")
    cells = {row[0].replace("\\", ""): row for row in rows}
    for method, row in means.iterrows():
        assert f"{1e4 * row['entropic_loss']:.2f}" in cells[method][3]
        assert f"{1e4 * row['entropic_loss_margin']:.2f}" in cells[method][4]
    bold = [(x, at) for x, row in cells.items() for at, cell in enumerate(row) if "textbf" in cell]
    # With no cost the band is the delta, and the two tie far ahead of not hedging.
    assert bold == [("whalley_wilmott", 1), ("whalley_wilmott", 3), ("bsdh", 1)]


@pytest.mark.usefixtures("no_figures")
def test_a_lead_that_is_not_significant_is_not_bold(cli):
    sweep(cli, "method=whalley_wilmott cost=0.002 seed=0,1 eval.paths=50")
    assert metrics("s", "ranking.csv")["verdict"][0] == "not significant"
    caption, rows = tables(Path("s/summary.tex").read_text())[0]
    assert "a mean over 2 seeds" in caption
    assert "textbf" not in str(rows)


@pytest.mark.usefixtures("no_figures")
def test_a_key_that_only_some_settings_have_loses_none_its_verdict(cli):
    sweep(cli, "method=bsdh cost=0 option=european,barrier option.barrier=0.9,0.95")
    _, rows = tables(Path("s/summary.tex").read_text())[0]
    assert str(rows).count("textbf") == 3


@pytest.mark.parametrize(
    ("first", "second", "delta", "clear"),
    [
        ([50, 50], [60, 60.1], 100, True),
        ([50, 50], [50.1, 50.1], 100, True),
        ([50, 50], [49, 60], 100, False),
        ([50, 90], [50.1, 90.1], 100, False),
        ([50], [60], 100, False),
    ],
)
def test_a_best_is_clear_of_all_that_do_not_tie_with_it(first, second, delta, clear):
    assert standing(first, second, delta).clear == clear


def test_a_large_table_is_parted_into_pages_and_loses_no_cell():
    headings = ["method", *(f"column_{n}" for n in range(20))]
    rows = [[f"[*{x}--50%&$#]", *(f"-{x}.{n:02d} ± 0.1 *" for n in range(20))] for x in range(200)]
    pages = list(latex.Tabular.of(TextTable("t", headings, rows)))
    found = tables(text := latex.document([("x_1 ± 2²", page) for page in pages]))
    numbers = [x for _, rows in found for row in rows for x in row if x.startswith("$-$")]
    assert len(set(numbers)) == len(numbers) == 4000
    assert max(len(rows) for _, rows in found) <= latex.LINES + 1
    assert found[0][1][1][0] == r"{[}{*}0-{}-50\%\&\$\#]"
    assert text.count(r"\clearpage") == len(pages) // latex.FLOATS_HELD > 0


@pytest.mark.rendered
@pytest.mark.slow
def test_figures_as_vectors(cli):
    def assert_each_has_one(folder):
        figures = list(Path(folder).rglob("*.png"))
        for pdf in (one.with_suffix(".pdf").read_bytes() for one in figures):
            assert pdf.startswith(b"%PDF")
            assert not re.search(rb"/Subtype /(Image|Type3)", pdf)
        return len(figures)

    cli("train", *SMALLEST, "figures=pdf", "out=a")
    sweep(cli, "method=dhlnn cost=0.002,0.004 figures=pdf")
    cli("evaluate", "s", "cost=0.002,0.004", "figures=pdf", "out=e")
    assert [assert_each_has_one(one) for one in "ase"] == [3, 9, 15]
    before = Path("s/risk_vs_cost.pdf").read_bytes()
    sweep(cli, "method=dhlnn cost=0.008")
    assert Path("s/risk_vs_cost.pdf").read_bytes() != before
    assert not list(Path("s/cells").glob("002*/*.pdf"))
    cli("report", "a", "s", "out=c", "figures=pdf")
    assert Path("c/risk_vs_cost.pdf").exists()


def test_warnings_of_one_kind_merge():
    worse = "Test volatility {}: {} is worse than bsdh: by {} bp. Raise train.epochs."
    few = "A few paths carry the entropic loss of {}, so it is unreliable."
    warnings = {
        worse.format(0.4, "dhmlp", "1,054.02"): ["002_dhmlp"],
        worse.format(0.3, "dhmlp", 9.5): ["002_dhmlp", "010_dhmlp"],
        worse.format(0.3, "gru2", 17.88): ["003_gru2"],
        few.format("unhedged (about 12)"): ["000_a", "001_b"],
        few.format("dhmlp (about 21), unhedged (about 3)"): ["002_dhmlp", "003_gru2"],
    }
    assert with_their_cells(warnings, n_cells=4) == [
        worse.format("0.3, 0.4", "dhmlp", "9.5–1,054.02") + " (Cells: 002, 010.)",
        worse.format(0.3, "gru2", 17.88) + " (Cells: 003.)",
        few.format("unhedged (about 3–12), dhmlp (about 21)"),
    ]


@pytest.mark.parametrize(
    "pair",
    [
        ("The test starts on 2015-03-02.", "The test starts on 2016-03-02."),
        ("It lasts 30 days, and lasted 44.", "It lasts 44 days, and lasted 30."),
        ("It ends at 15:30.", "It ends at 15:45."),
        ("Skipped data/1.csv.", "Skipped data/2.csv."),
        ("Left out 7203.T.", "Left out 6758.T."),
    ],
)
def test_dates_names_and_opposites_do_not_merge(pair):
    assert tuple(by_kind(pair)) == pair
