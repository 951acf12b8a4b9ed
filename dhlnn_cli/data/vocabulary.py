"""The words found in the headers and dates of market data, folded to lower case without accents."""

import re
import unicodedata
from collections import defaultdict
from functools import cache

from babel.dates import get_day_names, get_month_names

LANGUAGES = "en de fr es it pt nl sv da nb fi pl cs ro hu tr ru el".split()


def fold(text: str) -> str:
    """`Último`, `<CLOSE>` and `adjClose` become `ultimo`, `close` and `adj close`."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)
    letters = unicodedata.normalize("NFKD", text.casefold().replace("ı", "i"))
    plain = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return " ".join(re.findall(r"[^\W_]+", plain))


def _phrases(text: str) -> tuple[str, ...]:
    return tuple(fold(phrase) for phrase in text.split(","))


DATE = _phrases(
    "date, datetime, timestamp, datum, fecha, data, dato, tarih, päivämäärä, päivä, pvm, дата,"
    "ημερομηνία, 日付, 日期, opentime, open time, tradedate, time, unix, epoch, day, period,"
    "month, zeit, jour, séance, dia, handelstag"
)
CLOCK = _phrases("time, zeit, uhrzeit, hora, heure, ora, tijd, tid, czas, время")
TICKER = _phrases(
    "ticker, symbol, tic, isin, permno, ric, code, stock, asset, instrument, security, symbole,"
    "símbolo, wkn, name, company, nom, nombre, nome, тикер"
)
ADJUSTED = _phrases(
    "adj, adjusted, adjclose, ajustado, ajustée, ajusté, bereinigt, bereinigter, aggiustata,"
    "aggiustato, rettificata, rettificato, aangepast, aangepaste, ber"
)
CLOSE = _phrases(
    "close, closing, schluss, schlusskurs, cierre, clôture, fermer, fermeture, chiusura,"
    "fechamento, fecho, slot, slotkoers, stängning, stängningskurs, slutkurs, lukkekurs,"
    "sluttkurs, päätös, päätöskurssi, zamknięcie, závěr, záró, închidere, kapanış, закрытие,"
    "закрытия, κλείσιμο, 終値, 收盘"
)
LAST = _phrases(
    "last, settle, settlement, zuletzt, letzter, último, dernier, laatste, senaste, seneste, siste,"
    "viimeisin, ostatnio, şimdi, τελευταία"
)
PRICE = _phrases(
    "price, prices, prc, px, nav, kurs, preis, precio, cours, prix, prezzo, preço, cotação, koers,"
    "prijs, pris, hinta, cena, fiyat, цена, τιμή"
)
VALUE = _phrases("value, wert, valor, valeur, valore, waarde")
BAR = _phrases(
    "open, high, low, opening, eröffnung, eröffnungskurs, erster, hoch, tief, höchstkurs,"
    "tiefstkurs, tageshoch, tagestief, apertura, máximo, mínimo, abertura, máxima, mínima,"
    "ouverture, ouv, haut, bas, massimo, hoog, laag, öppning, högsta, lägsta, otwarcie,"
    "najwyższy, najniższy, açılış, откр, макс, мин, bid, ask, max, min"
)
NOT_A_PRICE = _phrases(
    "volume, vol, volumen, umsatz, wolumen, volym, объём, turnover, change, chg, var, variation,"
    "return, returns, ret, pct, percent, prev, previous, vortag, dividend, dividends, split,"
    "splits, factor, trades, count, quantity, qty, size, shares, cap, unnamed, id, row, flag"
)
BOOK = _phrases("time_id, seconds_in_bucket, bid_price1, ask_price1, bid_size1, ask_size1")
KNOWN = DATE + CLOCK + TICKER + ADJUSTED + CLOSE + LAST + PRICE + VALUE + BAR + NOT_A_PRICE + BOOK


def mentions(name: str, phrases: tuple[str, ...]) -> bool:
    folded = f" {fold(name)} "
    return any(f" {phrase} " in folded for phrase in phrases)


@cache
def months() -> dict[str, int]:
    """Month names and their abbreviations, less any that two languages use differently."""
    meanings = defaultdict(set, mrz={3}, sept={9})
    for language in LANGUAGES:
        for context in ("format", "stand-alone"):
            for width in ("wide", "abbreviated"):
                for number, name in get_month_names(width, context, language).items():
                    meanings[fold(name)].add(number)
    return {name: min(numbers) for name, numbers in meanings.items() if len(numbers) == 1}


@cache
def calendar_words() -> frozenset[str]:
    """Every word that may stand inside a date."""
    days = {
        word
        for language in LANGUAGES
        for width in ("wide", "abbreviated")
        for name in get_day_names(width, "format", language).values()
        for word in fold(name).split()
    }
    return frozenset(days | set(months()) | {*"de den of st nd rd th er r г 年 月 日".split()})
