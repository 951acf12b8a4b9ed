"""A symbol names an instrument by a root and, for an option, a date, a strike and a side."""

import math
import re
import unicodedata
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

from dhlnn_cli.data.tables.vocabulary import fold, months
from dhlnn_cli.data.trade_words import KNOWN_WORDS, SIDES, Side, trade_of

MONTHS = "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC".split()
MONTH = f"(?:{'|'.join(MONTHS)})"
ROOT = r"(?P<root>/?[A-Z0-9&][A-Z0-9&./_-]*?)"
FUTURE = r"(?P<root>/[A-Z0-9]+)"
NUMBER = r"\d+(?:\.\d+)?"
VENUES = "US|HK|NSE|NFO|BSE|BFO|NASDAQ|NYSE|ARCA|AMEX|BATS|CBOE|OPRA|SMART|O|X[A-Z]{3}"
SUFFIXES = frozenset(
    "us eq ns uw un uq nasdaq nyse arca amex xnas xnys equity index stock stk share shares common"
    " com inc corp corporation co ltd plc ag sa se nv".split()
)
WEEKLY_ROOTS = {"spxw": "spx", "ndxp": "ndx", "rutw": "rut", "vixw": "vix", "xbt": "btc"}
COINS = frozenset("btc eth sol xrp bnb doge ada avax trx matic paxg".split())
NOISE = frozenset(
    "EXP EXPIRY EXPIRES EXPIRING EXPIRATION STRIKE OPTION OPTIONS FOR TO OF ON AT X WEEKLYS"
    " QUARTERLYS CONTRACT CONTRACTS USD".split()
)
DATE_MARK = "§"
# Without a day, the last two forms are a month and a year.
DATES = (
    r"(?<![\d.])\d{4}[-/.]\d\d?[-/.]\d\d?(?![\d.])",
    r"(?<![\d.])\d\d?(?P<mark>[-/.])\d\d?(?P=mark)(?:\d{4}|\d\d)(?![\d.])",
    r"(?<![\d.$])(?P<day>\d\d?)(?:ST|ND|RD|TH)?[ .-]*(?P<month>[^\W\d_]{3,})[ .,-]*'?"
    r"(?P<year>20\d\d|\d\d)(?![\d.]|,\d)",
    r"(?P<month>[^\W\d_]{3,})[ .-]*(?P<day>\d\d?)(?:ST|ND|RD|TH)?(?:[ ,-]+'?|')"
    r"(?P<year>20\d\d|\d\d)(?![\d.]|,\d)",
    r"(?<![\d.$])(?:20)?(?P<year>[1-4]\d)(?P<month>0\d|1[0-2])(?P<day>[0-3]\d)(?![\d.])",
    r"(?P<month>[^\W\d_]{3,})[ .-]*(?:'(?=\d\d\b)|(?=20\d\d))(?P<year>20\d\d|\d\d)(?![\d.])",
    r"(?P<month>[^\W\d_]{3,})-?(?P<year>[2-3]\d)(?![\d.])",
)


class Word(NamedTuple):
    """A word of a symbol. Its `place` has the kinds of the parts before it, and of the next one."""

    text: str
    place: tuple[str, ...]

    @property
    def is_direction(self) -> bool:
        return len(self.text) > 2 and self.text.lower() in KNOWN_WORDS - {"btc"}


@dataclass(frozen=True)
class Symbol:
    """`expiry` is a date as text, or a month as 2024-04. `family` says whose spelling it is.

    In a symbol of words, `place` is that of the root. Its `spare` words are known ones, such as ON
    or SHORT, and those in `doubtful` may be the ticker all the same.
    """

    root: str
    side: Side | None = None
    strike: float | None = None
    expiry: str | None = None
    multiplier: float | None = None
    family: str = ""
    place: tuple[str, ...] = ()
    spare: tuple[Word, ...] = ()
    doubtful: tuple[Word, ...] = ()

    @property
    def direction(self) -> str:
        said = " ".join(word.text for word in self.spare if word.is_direction)
        return said if trade_of(said) else ""

    def on(self, ticker: Word) -> "Symbol":
        """Return the symbol with one of its doubtful words as the root."""
        spare = tuple(word for word in self.spare if word.text != ticker.text)
        return replace(self, root=ticker.text, place=ticker.place, spare=spare, doubtful=())


@lru_cache(maxsize=2**13)
def root_key(name: str) -> str:
    """Return one key for each spelling of an underlying's name, such as BRK.B and NYSE:BRKB."""
    name = re.sub(rf"(?i)^(?:{VENUES}):|^(?:US|HK)\.|(?<=\w)[_-]?USD[CT]?$", "", name.strip())
    said = fold(name).split()
    while len(said) > 1 and said[-1] in SUFFIXES:
        said.pop()
    key = "".join(said)
    return WEEKLY_ROOTS.get(key, key)


def in_dollars(name: str) -> bool:
    """Whether a coin's contract is named for a stablecoin, as SOL_USDC-29MAR24-220-C is."""
    return bool(re.search(r"(?i)USD[CT](?![A-Z])", name))


def _normal(cell: str) -> str:
    text = unicodedata.normalize("NFKC", cell).upper().replace("’", "'")
    text = " ".join(re.sub(r"[*`]|</?\w+>", "", text).split())
    return re.sub(rf"^[=' ]*(?:[-+.](?=[A-Z/]))?(?:(?:{VENUES}):|(?:US|HK)\.)?", "", text)


def future_root(cell: str) -> Symbol | None:
    """Such as NIFTY24APRFUT, BTC-PERPETUAL, BTC-26APR24 or /ESM4."""
    text = _normal(cell)
    for family, pattern in (
        ("nse", rf"{ROOT} ?\d\d(?:\d\d)? ?{MONTH}(?:\d\d)? ?FUT"),
        ("coin", rf"{ROOT}[-_](?:PERPETUAL|PERP|SWAP|\d\d?{MONTH}\d\d)"),
        ("", r"(?P<root>/[A-Z0-9]+?)(?:[FGHJKMNQUVXZ]\d\d?)?(?::\w+)?"),
        ("", rf"{ROOT} (?:.* )?(?:FUT|FUTURES?)(?: .*)?"),
    ):
        if found := re.fullmatch(pattern, text):
            return Symbol(found["root"], family=family)
    return None


@lru_cache(maxsize=2**13)
def option_symbol(cell: str, price: float) -> Symbol | None:
    """Return None unless it has a strike and a side. `price` settles where a packed strike
    begins."""
    if len(cell) > 200 or not re.search(r"\d", cell):
        return None
    text = _normal(cell)
    readings = [one for one in _packed(text) if one.strike]
    if readings:
        return min(readings, key=lambda one: abs(math.log((one.strike or 1) / price)))
    return _in_words(text)


def _packed(text: str) -> list[Symbol]:
    """Return each way to read a symbol whose parts run together."""
    found: list[Symbol] = []

    def read(pattern: str, family: str, scales: tuple[int, ...] = (1,)) -> None:
        if not (parts := re.fullmatch(pattern, text)):
            return
        fields = parts.groupdict()
        code = fields["month"]
        month = int(code) if code.isdigit() else {"O": 10, "N": 11, "D": 12}.get(code)
        month = MONTHS.index(code) + 1 if month is None else month
        expiry = f"20{fields['year']}-{month:02}" + f"-{fields.get('day')}" * ("day" in fields)
        if 1 <= month <= 12 and 1 <= int(fields.get("day", 1)) <= 31:
            side, strike = SIDES[fields["side"].lower()], float(fields["strike"])
            symbol = Symbol(fields["root"].rstrip("-_"), side, strike, expiry, family=family)
            found.extend(replace(symbol, strike=strike / scale) for scale in scales)

    year, month, day = r"(?P<year>\d\d)", r"(?P<month>\d\d)", r"(?P<day>\d\d)"
    named, side = rf"(?P<month>{MONTH})", "(?P<side>[CP])"
    strike, nse = rf"(?P<strike>(?!0\d){NUMBER})", "(?P<side>[CP]E)"
    read(rf"{ROOT}_{month}{day}{year}{side}{strike}", "")
    # A future of five characters fills its field, so that the option's own code follows at once.
    joined = r"(?P<root>/[A-Z0-9]{3}[FGHJKMNQUVXZ]\d)[A-Z0-9]{1,4}[FGHJKMNQUVXZ]\d"
    read(rf"{joined} *{year}{month}{day}{side}{strike}", "future")
    if not found:
        occ = rf"{ROOT} *{year}{month}{day} ?{side} ?"
        read(rf"{occ}(?P<strike>\d{{8}})", "occ", (1000,))
        read(rf"{occ}(?P<strike>[1-9]\d{{3,6}})", "occ", (1000,))  # the zeros left off
        read(rf"{occ}(?P<strike>\d{{1,7}}(?:\.\d+)?)", "occ")
    read(rf"{ROOT}{year}{named}{strike}{nse}", "nse")
    read(rf"{ROOT}{day}{named}{year}{strike}{nse}", "nse")
    # Canadian brokers share this spelling with Indian ones, but write the strike's cents.
    read(rf"{ROOT}{day}{named}{year}{side}{strike}", "" if text[-3:-2] == "." else "nse or occ")
    read(rf"{FUTURE} +\w+ +{year}{month}{day}{side}{strike}", "future")
    read(r"(?P<root>[A-Z&-]+)" rf"{year}(?P<month>[1-9OND]){day}{strike}{nse}", "nse")
    return found or _by_opra_codes(text)


def _by_opra_codes(text: str) -> list[Symbol]:
    """ACME#D1924C175000 has letters for the month and side, and for the strike's whole digits."""
    if not (parts := re.fullmatch(rf"{ROOT}#([A-X])([0-3]\d)(\d\d)([A-E])(\d{{6}})", text)):
        return []
    root, month, day, year, point, digits = parts.groups()
    is_put, months_past = divmod(ord(month) - ord("A"), 12)
    strike = int(digits) / 10 ** (ord(point) - ord("A") + 1)
    expiry = f"20{year}-{months_past + 1:02}-{day}"
    return [Symbol(root, "put" if is_put else "call", strike, expiry, family="occ")]


def _in_words(text: str) -> Symbol | None:
    text = text.replace(DATE_MARK, " ")
    family = "coin" if re.fullmatch(r"[\w-]+-[\dD.]+-[CP](?:-USD[CT])?", text) else ""
    if family:
        text = re.sub(r"(?<=\d)D(?=\d+-[CP])", ".", re.sub(r"-USD[CT]$", "", text))
        text = re.sub(r"-(?!USD)(?=[\d.]+-[CP]$)", " ", text.replace("-USD-", "_USD-"))
        family = "coin lots" if "_USD-" in text else family
    size = re.search(r"\((\d+) SHS\)|^(\d+) (?=(?:\(\w+\) )*\d\d? [A-Z]{3} \d\d )", text)
    size = size or re.search(r"(?<=[A-Z] )(100|10) (?=(?:\(\w+\) )*\d\d? [A-Z]{3} \d\d )", text)
    text = text.replace(size[0], " ", 1) if size else text
    ticker = re.search(r"(?:CALL|PUT) \(([A-Z][A-Z0-9./]*)\)", text)
    if bloomberg := re.fullmatch(r"(\S+) [A-Z]{2} (\d.*) (?:EQUITY|INDEX)", text):
        ticker, text = bloomberg, bloomberg[2]
    text = re.sub(r"\([^)]*\)|\[[^]]*\]", " ", text)
    for expiry, rest in _without_date(text):
        if symbol := _terms(rest):
            return replace(
                symbol.on(Word(ticker[1], ())) if ticker else symbol,
                expiry=expiry,
                multiplier=float(size[size.lastindex or 0]) if size else None,
                family=family or symbol.family,
            )
    return None


def _without_date(text: str) -> list[tuple[str | None, str]]:
    """Return each date that the text may hold with what is then left, the likeliest first."""
    found: list[tuple[str | None, str]] = []
    for pattern in DATES:
        for date in re.finditer(f"(?=({pattern}))", text):
            parts, expiry = date.groupdict(), date[1]
            if name := parts.get("month"):
                if not (month := int(name) if name.isdigit() else months().get(fold(name))):
                    continue
                expiry = f"20{parts['year'][-2:]}-{month:02}"
                expiry += f"-{int(parts['day']):02}" if "day" in parts else ""
            found.append((expiry, f"{text[: date.start(1)]} {DATE_MARK} {text[date.end(1) :]}"))
    return found or [(None, text)]


def _terms(text: str) -> Symbol | None:
    """Read one side and one strike from what is left beside the date, so a spread is no option."""
    text = re.sub(r"(?<=\d),(?=\d{3}\b)", "", text)
    text = re.sub(r"(?<=\d),(?=\d\d?\b)", ".", text)
    numbered = (
        rf"(?:^|(?<=^CALL )|(?<=^PUT ))(?![CP]\d|CALL|PUT)[A-Z]{{1,5}}[1-9](?= .*{DATE_MARK})"
    )
    word = r"/?[^\W\d_]+(?:[&./_][^\W\d_]+)*"
    parts = re.findall(rf"{DATE_MARK}|{numbered}|[$€£@]? ?{NUMBER}|{word}", text)
    parts = [part.strip() for part in parts]
    kinds = [
        "date" if part == DATE_MARK else "word" if re.match(word, part) else "number"
        for part in parts
    ]
    numbers = [at for at, kind in enumerate(kinds) if kind == "number"]
    numbers = [at for at in numbers if parts[at][0] != "@"] or numbers  # after a strike, a price
    # Beside a sum of money, a company's name may hold digits.
    numbers = [at for at in numbers if parts[at][0] in "$€£"] or numbers
    if len(numbers) != 1 or (side := _place_of_side(parts, numbers[0])) is None:
        return None
    kinds[side] = "side"
    family = "nse" if parts[side] in ("CE", "PE") else ""
    strike = float(parts[numbers[0]].lstrip("$€£@ "))
    return _with_root(Symbol("", SIDES[parts[side].lower()], strike, family=family), parts, kinds)


def _place_of_side(parts: list[str], strike: int) -> int | None:
    """A ticker may be a side's word too, as C and CE are, so their places tell the two apart."""
    sides = [at for at, part in enumerate(parts) if part.lower() in SIDES]
    if len(parts) == 4 and len(sides) == 2 and sides[0] == 0 and parts[1] == DATE_MARK:
        return sides[1]
    if len(parts) == 4 and sides == [1, 3] and strike == 0:
        return 1
    if sides[:2] == [0, 1] and len(parts[0]) > 2:
        return 0
    if spelt := [at for at in sides if len(parts[at]) > 2]:
        return spelt[0] if len({SIDES[parts[at].lower()] for at in spelt}) == 1 else None
    return next((at for at in (strike + 1, strike - 1, *sides[::-1]) if at in sides), None)


def _with_root(symbol: Symbol, parts: list[str], kinds: list[str]) -> Symbol:
    """The root is the first word that means nothing else. Any other may yet prove to be it."""
    words = [
        Word(part, (*kinds[:at], "".join(kinds[at + 1 : at + 2])))
        for at, part in enumerate(parts)
        if kinds[at] == "word"
    ]
    spare = tuple(word for word in words if word.text in NOISE or word.is_direction)
    if not (names := [word for word in words if word not in spare]):
        return replace(symbol, spare=spare, doubtful=spare)

    def leads(word: Word) -> bool:
        return not {"date", "number"} & set(word.place[:-1])

    # After the figures, a name may be the company's, as in CALL ON 4/19/24 80 ON SEMICONDUCTOR.
    doubtful = tuple(
        word
        for word in spare
        if leads(word)
        and not leads(names[0])
        and (word.place[-1] == "date" or not word.is_direction)
    )
    root, place = names[0]
    return replace(symbol, root=root, place=place, spare=spare, doubtful=doubtful)
