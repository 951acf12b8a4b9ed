"""The benchmark's files and page."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import pandas as pd

from dhlnn_cli.atomic import write_text
from dhlnn_cli.benchmark import figures, scores
from dhlnn_cli.benchmark.tasks import SEEDS, STAND_IN, VERSION, all_tasks, scored_tasks, task_config
from dhlnn_cli.errors import listed
from dhlnn_cli.reports import latex, page
from dhlnn_cli.reports.published import PUBLISHED
from dhlnn_cli.reports.style import also_as_pdf
from dhlnn_cli.reports.tables import TextTable, bullets, escape_markdown, write_csv, write_markdown
from dhlnn_cli.runs.folder import recorded_cells
from dhlnn_cli.training.experiment import Experiment

TITLE = f"The hedging benchmark, version {VERSION}"
LEGEND = (
    "A gap of 0% is the exact optimum, and 100% is delta hedging. A score is the interquartile mean"
    " of a method's gaps over the tasks and seeds, and lower is better. Its 95% interval is from a"
    " bootstrap of the seeds within each task. The worst gap is that of a task, as a mean over its"
    " seeds. A run that failed or was refused counts as not hedging. Shipped scores come with the"
    " package."
)
YARDSTICK = "optimal"
SHIPPED_DRAWN = 4


def percent(gap: float) -> str:
    return "" if math.isnan(gap) else f"{gap:z.{2 if abs(gap) < 0.1 else 1 if gap < 1 else 0}%}"


def _outcome(runs: pd.DataFrame, figure: str) -> str:
    """The figure of one method on one task, or what became of its runs."""
    if (done := int((runs["status"] == "done").sum())) == len(runs):
        return figure
    status = runs.loc[runs["status"] != "done", "status"].iloc[0]
    return f"{status}" + f" in {len(runs) - done} of {len(runs)}" * bool(done)


@dataclass(frozen=True)
class Standings:
    """A folder's `runs`, `every` run with the shipped ones, and the leaderboard of those."""

    runs: pd.DataFrame
    every: pd.DataFrame
    board: pd.DataFrame

    @classmethod
    def of(cls, folder: Path, causes: Mapping[str, str]) -> "Standings":
        runs = scores.runs_of(recorded_cells(folder), causes)
        return cls(runs, every := scores.with_shipped(runs), scores.leaderboard(every))

    @cached_property
    def scored(self) -> pd.DataFrame:
        return self.every[self.every["task"].isin(scored_tasks())]

    @cached_property
    def ranked(self) -> pd.DataFrame:
        ranked = self.board[self.board["score"].notna() & (self.board["method"] != YARDSTICK)]
        return ranked.assign(rank=ranked["score"].rank(method="min").astype(int))

    @property
    def answer(self) -> str:
        """The place of this folder's best method, and the others that it cannot be told from."""
        ranked = self.ranked
        for own in ranked[~ranked["shipped"]][:1].to_dict("records"):
            near = (ranked["score_low"] <= own["score_high"]) & (
                ranked["score_high"] >= own["score_low"]
            )
            others = [name for name in ranked.loc[near, "method"] if name != own["method"]]
            rank = f"ranks {own['rank']} of {len(ranked)}"
            place = f"{own['method']} scores {percent(own['score'])}, and {rank}."
            return f"{place} Its interval overlaps with {listed(others)}." if others else place
        return ""

    @property
    def caveats(self) -> list[str]:
        tasks, found = self.scored["task"].nunique(), []
        if 0 < tasks < len(scored_tasks()):
            found.append(
                f"These scores, the shipped ones too, are over {tasks} of the"
                f" {len(scored_tasks())} tasks, so they are not the benchmark's own."
            )
        seeds = self.runs.groupby("method")["seed"].agg(set)
        if other := [str(name) for name, own in seeds.items() if own != set(SEEDS)]:
            found.append(
                f"The benchmark's seeds are {listed(map(str, SEEDS))}, and {listed(other)} had"
                " others. An interval needs at least two."
            )
        if waiting := list(self.board.loc[self.board["score"].isna(), "method"]):
            found.append(
                f"There is no score for {listed(waiting)} until each seed has met every task."
            )
        return found

    @property
    def problems(self) -> list[str]:
        """One line for each method, status and cause."""
        left = self.runs[self.runs["status"] != "done"].fillna({"error": ""})
        return [
            f"{method}, {status} on {listed(own['task'].unique())}. {error}".strip()
            for (method, status, error), own in left.groupby(["method", "status", "error"])
        ]

    def leaderboard_table(self) -> TextTable:
        ranks, count = self.ranked.set_index("method")["rank"], self.scored["task"].nunique()
        rows = [
            [
                str(ranks.get(row["method"], "")),
                row["method"],
                percent(row["score"]),
                " to ".join(filter(None, map(percent, (row["score_low"], row["score_high"])))),
                percent(row["worst_gap"]),
                row["worst_task"] if isinstance(row["worst_task"], str) else "",
                f"{row['tasks']} of {count}",
                "shipped" if row["shipped"] else "this run",
            ]
            for row in self.board.to_dict("records")
        ]
        headings = ["rank", "method", "score", "interval", "worst gap", "on", "tasks", "from"]
        return TextTable("Leaderboard", headings, rows).without_empty_columns()

    def task_table(self) -> TextTable:
        tasks = [name for name in scored_tasks() if name in set(self.scored["task"])]
        cells = {
            place: _outcome(own, percent(own["gap"].mean()))
            for place, own in self.scored.groupby(["method", "task"])
        }
        rows = [[x, *(cells.get((x, task), "") for task in tasks)] for x in self.board["method"]]
        return TextTable("Gaps by task, as means over the seeds", ["method", *tasks], rows)

    def own_gaps_table(self) -> TextTable:
        """This folder's methods on every task, in a shape that fits a terminal."""
        own, rows = list(dict.fromkeys(self.runs["method"])), []
        for table in (self.task_table(), self.open_table()):
            by_method = {name: cells for name, *cells in table.rows}
            for at, task in enumerate(table.headings[1:]):
                rows.append(
                    [
                        task,
                        *(by_method[x][at] if x in by_method else "" for x in (*own, "published")),
                    ]
                )
        title = "Gaps, and on the open tasks the objective"
        return TextTable(title, ["task", *own, "published"], rows).without_empty_columns()

    def open_table(self) -> TextTable:
        runs = self.every[~self.every["task"].isin(scored_tasks())]
        tasks = [name for name in all_tasks() if name in set(runs["task"])]
        experiments = (Experiment.from_config(task_config(name, STAND_IN)) for name in tasks)
        papers = {
            name: next(one for one in PUBLISHED if one.matches(experiment))
            for name, experiment in zip(tasks, experiments, strict=True)
        }
        cells = {
            (method, task): _outcome(own, papers[str(task)].ours(own))
            for (method, task), own in runs.groupby(["method", "task"])
        }
        served = set(runs.loc[(runs["status"] == "done") | ~runs["shipped"], "method"])
        methods = [
            x for x in dict.fromkeys([*self.board["method"], *runs["method"]]) if x in served
        ]
        rows = [[x, *(cells.get((x, task), "") for task in tasks)] for x in methods]
        title = "Open tasks: the objective as its paper counts it, as the median over the seeds"
        published = [["published", *(one.figure for one in papers.values())]] * bool(tasks)
        return TextTable(title, ["method", *tasks], published + rows)

    def tables(self) -> list[TextTable]:
        found = (self.leaderboard_table(), self.task_table(), self.open_table())
        return [table for table in found if table.rows]


def _figures(folder: Path, standings: Standings) -> Iterator[str]:
    """Of the shipped methods only the best few are drawn, and the delta."""
    ranked, runs = standings.ranked.query("tasks > 0"), standings.scored
    shipped = ranked[ranked["shipped"]]["method"]
    drawn = {*ranked[~ranked["shipped"]]["method"], *shipped[:SHIPPED_DRAWN], "bsdh"}
    if methods := [name for name in ranked["method"] if name in drawn]:
        figures.draw_profiles(path := folder / "profiles.png", TITLE, runs, methods)
        yield page.figure(path, "The share of each method's runs that end within each gap.")
    curves = runs[runs["curve"].map(lambda one: isinstance(one, pd.DataFrame))]
    if learners := [name for name in ranked["method"] if name in set(curves["method"])]:
        figures.draw_progress(path := folder / "progress.png", TITLE, runs, learners)
        yield page.figure(path, "The gap as training goes on. The seconds are this machine's.")


def write_benchmark_report(folder: Path, standings: Standings, pdf: bool) -> None:
    whole = {"training_paths": "Int64", "paths_to_target": "Int64"}
    write_csv(folder / "scores.csv", standings.runs[scores.COLUMNS].astype(whole))
    write_csv(folder / "leaderboard.csv", standings.board)
    tables, problems = standings.tables(), standings.problems
    with also_as_pdf(pdf or (folder / "profiles.pdf").exists()):
        drawn = list(_figures(folder, standings))
    floats = [(f"{x.title}. {LEGEND}", one) for x in tables for one in latex.Tabular.of(x)]
    write_text(folder / "summary.tex", latex.document(floats))
    write_markdown(
        folder / "summary.md",
        f"# {TITLE}",
        *map(escape_markdown, (standings.answer, *standings.caveats)),
        *(table.markdown() for table in tables),
        LEGEND,
        bullets("Runs that are not done", problems),
    )
    sections = [
        page.answer(standings.answer),
        *map(page.paragraph, standings.caveats),
        *(table.html() for table in tables[:1]),
        page.paragraph(LEGEND),
        *drawn,
        *(table.html() for table in tables[1:]),
        page.listing("Runs that are not done", problems),
    ]
    write_text(folder / "report.html", page.page(TITLE, sections))
