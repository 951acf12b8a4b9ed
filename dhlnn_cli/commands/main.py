"""The `dhlnn` command. It imports a subcommand only when run, so that help is instant."""

import atexit
import gc
import importlib
import os
import sys
import traceback
from contextlib import suppress
from typing import NoReturn

from dhlnn_cli import __version__
from dhlnn_cli.errors import PluginError, TrainingDivergedError, UserError, suggestion

COMMON_KEYS = """\
Common keys (add --cfg job to see them all; Hydra's other flags work too):
  method=dhlnn     dhntb, dhmlp, bsdh, dhlnn_paper, whalley_wilmott, zakamouline, leland,
                   threshold, delta_vega, optimal, unhedged; hull_white, delta_gamma, static,
                   fraction, gamma_band
  market=gbm       heston, merton, garch, rough_bergomi, correlated
                   'market.ranges={volatility:[0.1,0.4]}' draws keys anew in training
                   prices, scenarios or optiver, with market.path=
                   market.folds=4 walks prices forward; market.implied_column=NAME
                   chains, of listed options' quotes, with market.path= market.underlying=FILE
                   policy.leverage=auto, or 0 to 1, is its share of Hull and White's correction
                   market.rate=0 market.dividend=0
  option=european  lookback, binary, barrier, asian, ratchet, straddle, call_spread, or book with
                   'option.legs=[{side:put,strike:0.95,quantity:-1},{strike:1.05,steps:20}]'
                   option.strike=1.0 option.steps=30 option.side=call option.quantity=-1
                   option.exercise=american for calls and puts, alone or in a book
                   option.premium_volatility=0.2 deals it at another volatility than the market's
                   option.premium=0.02 deals it for that share of the first price
                   flow, of clients' options: option.arrivals=1 option.life=60
  hedge_with=none  option; options, with 'hedge_with.legs=[{side:put,strike:0.95},{strike:1.05}]';
                   variance_swap on heston; state, with hedge_with.state=NAME of a market's price
                   rolling, a new call each day of hedge_with.life=30 steps
                   hedge_with.cost=0.01; also .fee, .minimum, .impact, .lot, .min and .max
  risk.objective=entropic  shortfall, mean_std, variance, quadratic, semi_quadratic
                   policy.wealth=true shows the network its PNL so far, which helps with those
  cost=0.002 risk.aversion=100 train.epochs=50 eval.volatilities=[0.1,0.2] seed=0
  frictions.fee=0.0001  for each order, in first prices; also .minimum, .impact and .lot
  eval.attribution=true  splits each PNL into delta, gamma, theta, vega, carry and cost
  plugins=FILE.py  your own parts, for method, market, option, risk.objective,
                   policy.network=NAME and 'policy.features=[NAME]'
  figures=pdf      writes each figure as vectors too; tracker=mlflow logs each cell
  out=DIR          the same command with the same DIR takes up unfinished work"""

COMMANDS = {
    "train": ("[key=value ...]", "train and test one method on one cell", COMMON_KEYS),
    "sweep": (
        "[key=a,b ...]",
        "compare methods over a grid of cells",
        "Unless told otherwise it runs dhlnn, dhntb, dhmlp and bsdh over the market's costs.\n"
        "Cells run on every core, or on hydra.launcher.n_jobs=N. experiment=NAME is a preset.\n"
        "The same out takes more seeds, methods or values, and trains only the new cells.\n\n"
        + COMMON_KEYS,
    ),
    "evaluate": (
        "CHECKPOINT... [key=value ...]",
        "test saved models, also on another cost or market",
        "Keys start from the checkpoint's own, such as:\n"
        "  cost=0.004  eval.volatilities=[0.2,0.3]  market=prices market.path=PATH  out=DIR\n"
        "A sweep's folder stands for all of its models, so this sets training against test:\n"
        "  dhlnn evaluate SWEEP market=gbm,heston,garch",
    ),
    "bench": (
        "[key=a,b ...]",
        "score methods on fixed tasks, against the exact optimum",
        """\
It runs 13 scored tasks and 3 open ones under 3 seeds, and ranks methods among the shipped scores.
Each method may draw 500,000 training paths for a task.
  plugins=mine.py method=mine,dhlnn  with their own keys, and those under policy and train
  tasks=[call,fee]  or dear_put, lookback, long_straddle, binary, jumps, impact, basket, proxy,
                    shortfall, quadratic, shifted; and buehler_costs, cao_gamma, neagu
  seed=0,1,2        out=DIR takes up unfinished work, and further methods""",
    ),
    "fit": (
        "FILE [key=value ...]",
        "fit a simulated market to prices, or to one day of a chain",
        """\
  market=garch      gbm, merton or correlated, from whatever market=prices reads
                    heston, from whatever market=chains reads
  until=2015-12-31  leaves out later rows
  drift=true        keeps the fitted drift
  market.shocks=t   on garch. The readers' keys work too, such as market.tickers=AAPL
  format=json       prints the keys and their standard errors
  out=DIR           gets market/fitted.yaml, for dhlnn train --config-dir DIR market=fitted""",
    ),
    "report": (
        "DIR... [key=value ...]",
        "rebuild a sweep's tables and figures, or merge sweeps and runs",
        """\
A sweep may be unfinished. Methods are paired only where they met the same test paths.
  out=DIR      gets a copy of every cell, and the report of them all
  figures=pdf  writes each figure as vectors too""",
    ),
    "hedge": (
        "[CHECKPOINT] PRICES.csv [key=value ...]",
        "what to trade today, for your contract or account, or with a saved model",
        """\
PRICES may be any table that market=prices reads, or - for a pipe. Steps are counted by its dates.

With no checkpoint, a hedge is trained for your contract, from the last price:
  book=Positions.csv                       a broker's export, or a table with a row for each leg
  strike=175 expiry=2024-04-19 side=call   or one option, with
  quantity=-10 multiplier=100              contracts, negative if short, and the shares in each
  shares=400        held now; default: the book's
  lot=1             the smallest trade, such as 0.001 or 50
  volatility=0.25   or marks, each leg's own; or premium=5.80; default: estimated from the prices
  volatility_slope=-0.5  points of volatility for each 1% up; or auto, from implied_column=
  exercise=american 'dividends=[2024-03-15:0.24]'  default: european, and no cash dividend
  day_count=act365  the brokers' clock; default: trading. close=16:00 is for the day of expiry
  cost=0.002 rate=0 dividend=0             also written as 20bp or 5%
  fee=1 minimum_fee=1 fee_per_share=0.005  money for each order, the least cost, and for each share
  earnings=2024-04-25 earnings_move=6%     the first close after the news; move: by the marks
  keep=1000 target=0                       the fewest shares to hold, and the net delta to aim for
  instrument=SPY instrument_size=0.1       a fund or a future to trade in place of an index
  risk_tolerance=2000  money; a smaller sum hedges more tightly; default: a day's deviation
  calendar=XNYS     an exchange's holidays, weekdays or every_day; default: the file's week
  method=dhlnn market=gbm format=json      market=prices trains on the file's own history
  price=176.2       today's price, where the file lacks it
  threshold=50      go back to the delta once it is so many shares away, as trading platforms do
  settlement=open future=true deliverable=50 cash_settled=true  default: by the symbols
  underlying= book_columns= book_section= skip_rows= stale_marks= direction=  answer a question

A book with options on several underlyings is hedged whole, from prices that have them all:
  settings=FILE.yaml                       any keys. Each may go by name, as in 'keep=[JPM:1000]'
  index=SPY index_cost=0.5bp               for betas; with a cost, the index is traded too
  skip=KO currency=USD                     to count and not to trade; the orders' currency

With a checkpoint, its policy is run over the prices since the option was written:
  strike=105        in the prices' unit; default: the trained one, times the first price
  volatility=0.2    annualised; default: estimated from earlier rows
  implied_column=IV a column of implied volatility, in place of either
  position=0.4      the shares held now, for each option; default: the policy's own
  start=2024-03-01  the date on which the option was written; default: the first row
  gaps=holidays     or missing: whether a weekday with no row uses up a step; default: by length
  calendar=XNYS     the days that count as steps, in place of gaps
  cost=0.002 steps_per_year=365  default: the checkpoint's

In both:
  column= date_column= ticker_column= tickers= venue= date_order= decimal= sheet=  settle a file
  keep_spikes=true  let prices that look false count in the estimated volatility
  plugins=FILE.py   your own parts
  out=DIR or FILE.csv""",
    ),
    "replay": (
        "PRICES.csv [key=value ...]",
        "what that advice would have made on your book, and where from",
        """\
It takes the keys of dhlnn hedge, but for price and index_cost, and follows the closes:
  start=2024-03-01 end=2024-03-28  default: from the book's first date to its last, or to expiry
  strike=175 expiry=2024-04-19 quantity=-10  one option, or
  book=Positions.csv  a table of legs, held from the start
  book=Trades.csv     a dated history of trades
  book=exports/       a folder with each day's export, and its date in the name
  out=DIR or FILE.csv  for replay.csv and replay.png""",
    ),
    "export": (
        "CHECKPOINT FILE",
        "write a trained band's step for use without this package",
        "FILE ends in .pt2, for PyTorch, or in .onnx, after pip install 'dhlnn[onnx]'. It takes"
        " price,\nsteps_left, held and volatility, and gives lower, upper and position. A JSON file"
        " describes it.",
    ),
    "synth-book": (
        "DIR [key=value ...]",
        "write a synthetic order book in Optiver's layout",
        "Keys: stocks=4 buckets=500 seed=0. The real book has 112 stocks and 3830 buckets.",
    ),
}
HELP_FLAGS = {"-h", "--help"}


def _overview() -> str:
    lines = (f"  dhlnn {name} {usage}\n      {what}" for name, (usage, what, _) in COMMANDS.items())
    return (
        "Deep hedging experiments, measured against the exact optimum.\n\nusage:\n"
        + "\n".join(lines)
        + "\n\ndhlnn COMMAND --help lists a command's keys."
    )


def _dispatch(arguments: list[str]) -> int:
    name, *rest = arguments or ["help"]
    if name in {"help", *HELP_FLAGS, "--version"}:
        print(f"dhlnn {__version__}" if name == "--version" else _overview())
        return 0
    if name not in COMMANDS:
        raise UserError(f"Unknown command {name}. {suggestion(name, COMMANDS)}")
    if HELP_FLAGS & set(rest):
        usage, what, details = COMMANDS[name]
        print(f"usage: dhlnn {name} {usage}\n\n{what[0].upper()}{what[1:]}.\n\n{details}")
        return 0
    status: int = importlib.import_module(f"dhlnn_cli.commands.{name.replace('-', '_')}").run(rest)
    return status


def _spare_the_libraries() -> None:
    """Their objects are many and lasting. Scanning them for garbage would take a second in all."""
    loaded = 0

    def freeze_after_imports(phase: str, _: object) -> None:
        nonlocal loaded
        if phase == "start" and len(sys.modules) > loaded:
            loaded = len(sys.modules)
            gc.freeze()

    gc.set_threshold(20_000)
    gc.callbacks.append(freeze_after_imports)
    atexit.register(gc.freeze)


def main(arguments: list[str] | None = None) -> int:
    """Exit status 2 is a mistake in the input, 130 an interrupt, and 1 any other failure."""
    if arguments is None:
        _spare_the_libraries()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    try:
        return _dispatch(sys.argv[1:] if arguments is None else arguments)
    except UserError as error:
        message, status = f"Error: {error}", 2
    except KeyboardInterrupt as interrupt:
        message, status = f"Interrupted. {interrupt}", 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except TrainingDivergedError as error:
        message, status = f"Failed: {error}", 1
    except PluginError as error:
        trace = "".join(traceback.format_exception(error.__cause__))
        message, status = f"{trace}Failed: {error}", 1
    except OSError as error:
        remedy = "Nothing finished is lost: mend that, and run the command again with the same out."
        message, status = f"Failed: {error}. {remedy}", 1
    except Exception:
        message, status = traceback.format_exc(), 1
    print(message.strip(), file=sys.stderr)
    return status


def command() -> NoReturn:
    """The whole process."""
    statuses: list[int] = []
    atexit.register(_leave, statuses)  # first, so that it runs after the libraries' own
    statuses.append(main())
    raise SystemExit(statuses[0])


def _leave(statuses: list[int]) -> None:
    """Skip taking PyTorch apart, which is 0.15 s, unless a file may yet have to be flushed."""
    if not (statuses and "torch" in sys.modules):
        return
    import psutil

    with suppress(OSError, ValueError, psutil.Error):
        files = psutil.Process().open_files()
        if all(one.fd in (1, 2) or getattr(one, "mode", "w") == "r" for one in files):
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(statuses[0])
