"""Tables as LaTeX floats, which need only booktabs and fit the page of a plain article."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from dhlnn_cli.reports.tables import TextTable

ESCAPES = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # this and the star would be read as options of the \\ before them
    "*": "{*}",
    "±": r"$\pm$",
    "²": "$^2$",
    "³": "$^3$",
    "–": "--",
    "\n": " ",
}
CHARACTERS = 86  # across a page
LINES = 44  # down a page, beside a caption
FLOATS_HELD = 12  # LaTeX stops with an error once too many wait for a place


def text(words: str) -> str:
    return re.sub("-(?=-)", "-\0", words).translate(str.maketrans(ESCAPES | {"\0": "{}"}))


def figure(words: str, bold: bool = False, mark: str = "") -> str:
    """A number and any margin, as two cells, so that the numbers of a column line up."""
    value, _, margin = words.partition(" ± ")
    if " " in value:
        return _centred(words, 2)
    value = re.sub(r"^-(?=\d)", "$-$", text(value))
    margin, mark = (margin[:-2], "*") if margin.endswith(" *") else (margin, mark)
    small = rf"{{\scriptsize\,$\pm${text(margin)}}}" * bool(margin) + f"$^{{{mark}}}$" * bool(mark)
    return (rf"\textbf{{{value}}}" if bold else value) + f" & {small}"


def _centred(words: str, columns: int) -> str:
    return rf"\multicolumn{{{columns}}}{{c}}{{{text(words)}}}"


def _line(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"


@dataclass(frozen=True)
class Block:
    """Rows under a heading. The cells are LaTeX already."""

    heading: str
    rows: list[list[str]]
    footer: list[list[str]] = field(default_factory=list)

    def __len__(self) -> int:
        return bool(self.heading) + len(self.rows) + len(self.footer) + 1

    def lines(self, columns: int) -> list[str]:
        heading = rf"\multicolumn{{{columns}}}{{@{{}}l}}{{\emph{{{text(self.heading)}}}}} \\"
        footer = [r"\addlinespace[2pt]", *map(_line, self.footer)] if self.footer else []
        return [r"\midrule", *[heading] * bool(self.heading), *map(_line, self.rows), *footer]


@dataclass(frozen=True)
class Tabular:
    """The first `named` columns are text. The rest are figures, under the heading `across`."""

    headings: list[str]
    blocks: list[Block]
    across: str = ""
    named: int = 1

    @classmethod
    def of(cls, table: TextTable) -> Iterator["Tabular"]:
        """Part it into pages. Each repeats the columns up to that of the method."""
        named = table.headings.index("method") + 1 if "method" in table.headings else 1
        columns = list(zip(table.headings, *table.rows, strict=True))
        widths = [max(map(len, column)) + 1 for column in columns]
        pages: list[list[int]] = []
        for at in range(named, len(columns)):
            if not pages or sum(widths[one] for one in (*pages[-1], at)) > CHARACTERS:
                pages.append(list(range(named)))
            pages[-1].append(at)
        for page in pages:
            rows = [[(text if x < named else figure)(row[x]) for x in page] for row in table.rows]
            blocks = [Block("", rows)]
            yield from cls([table.headings[at] for at in page], blocks, named=named).pages()

    def pages(self) -> Iterator["Tabular"]:
        page: list[Block] = []
        for block in self.blocks:
            for start in range(0, len(block.rows), LINES):
                last = start + LINES >= len(block.rows)
                part = Block(block.heading, block.rows[start : start + LINES], block.footer * last)
                if page and sum(map(len, page)) + len(part) > LINES:
                    yield replace(self, blocks=page)
                    page = []
                page.append(part)
        yield replace(self, blocks=page)

    def lines(self) -> list[str]:
        names, figures = self.headings[: self.named], self.headings[self.named :]
        columns = len(names) + 2 * len(figures)
        across = [
            _line([*[""] * len(names), _centred(self.across, 2 * len(figures))]),
            rf"\cmidrule(l){{{len(names) + 1}-{columns}}}",
        ]
        return [
            rf"\begin{{tabular}}{{@{{}}{'l' * len(names)}{'r@{}l' * len(figures)}@{{}}}}",
            r"\toprule",
            *across * bool(self.across),
            _line([*map(text, names), *(_centred(one, 2) for one in figures)]),
            *(line for block in self.blocks for line in block.lines(columns)),
            r"\bottomrule",
            r"\end{tabular}",
        ]


def document(floats: list[tuple[str, Tabular]]) -> str:
    """The text to `\\input`, from each table with its caption."""
    lines = [r"% Needs \usepackage{booktabs}."]
    for number, (caption, tabular) in enumerate(floats, 1):
        lines += [
            "",
            r"\begin{table}[htbp]",
            r"\centering",
            rf"\caption{{{text(caption)}}}",
            rf"\label{{tab:dhlnn-{number}}}",
            r"\smallskip\footnotesize\setlength{\tabcolsep}{3pt}",
            *tabular.lines(),
            r"\end{table}",
            *[r"\clearpage"] * (number % FLOATS_HELD == 0),
        ]
    return "\n".join([*lines, ""])
