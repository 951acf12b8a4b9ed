"""The words of market data's headers and dates, in lower case without accents."""

import re
import unicodedata
from collections import Counter
from functools import cache

from babel.dates import get_day_names, get_month_names

LANGUAGES = "en de fr es it pt nl sv da nb fi pl cs ro hu tr ru el".split()
FURTHER_LANGUAGES = "de_AT es_PE fr_CA uk bg sk sl et lv id ms ca is he".split()
CONTRACTIONS = {"fvr": 2, "mrz": 3, "mzo": 3, "jly": 7, "agto": 8, "sbre": 9, "obre": 10}
LINKING_WORDS = "de den of st nd rd th er m r г р 年 月 日 년 월 일".split()


def fold(text: str) -> str:
    """`Último`, `<CLOSE>` and `adjClose` become `ultimo`, `close` and `adj close`."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)
    letters = unicodedata.normalize("NFKD", text.casefold().replace("ı", "i"))
    plain = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return " ".join(re.findall(r"[^\W_]+", plain))


def phrases(text: str) -> tuple[str, ...]:
    return tuple(fold(phrase) for phrase in text.split(","))


DATE = phrases(
    "date, datetime, timestamp, datum, fecha, data, dato, tarih, päivämäärä, päivä, pvm, дата,"
    "ημερομηνία, 日付, 日期, opentime, open time, tradedate, time, unix, epoch, day, period,"
    "month, zeit, jour, séance, dia, handelstag"
)
CLOCK = phrases("time, zeit, uhrzeit, hora, heure, ora, tijd, tid, czas, время")
TICKER = phrases(
    "ticker, symbol, tic, isin, permno, ric, code, stock, asset, instrument, security, symbole,"
    "símbolo, wkn, name, company, nom, nombre, nome, тикер"
)
IDENTIFIER = phrases("permno, isin, figi, sedol, cusip, secid, gvkey, wkn, conid")
ADJUSTED = phrases(
    "adj, adjusted, adjclose, ajustado, ajustée, ajusté, bereinigt, bereinigter, aggiustata,"
    "aggiustato, rettificata, rettificato, aangepast, aangepaste, ber"
)
CLOSE = phrases(
    "close, closing, schluss, schlusskurs, cierre, clôture, fermer, fermeture, chiusura,"
    "fechamento, fecho, slot, slotkoers, stängning, stängningskurs, slutkurs, lukkekurs,"
    "sluttkurs, päätös, päätöskurssi, zamknięcie, závěr, záró, închidere, kapanış, закрытие,"
    "закрытия, κλείσιμο, 終値, 收盘"
)
LAST = phrases(
    "last, settle, settlement, zuletzt, letzter, último, dernier, laatste, senaste, seneste, siste,"
    "viimeisin, ostatnio, şimdi, τελευταία"
)
PRICE = phrases(
    "price, prices, prc, px, nav, kurs, preis, precio, cours, prix, prezzo, preço, cotação, koers,"
    "prijs, pris, hinta, cena, fiyat, цена, τιμή"
)
VALUE = phrases("value, wert, valor, valeur, valore, waarde")
BAR = phrases(
    "open, high, low, opening, eröffnung, eröffnungskurs, erster, hoch, tief, höchstkurs,"
    "tiefstkurs, tageshoch, tagestief, apertura, máximo, mínimo, abertura, máxima, mínima,"
    "ouverture, ouv, haut, bas, massimo, hoog, laag, öppning, högsta, lägsta, otwarcie,"
    "najwyższy, najniższy, açılış, откр, макс, мин, bid, ask, max, min"
)
VOLUME = phrases("volume, vol, volumen, umsatz, wolumen, volym, объём, turnover")
NOT_A_PRICE = VOLUME + phrases(
    "change, chg, var, variation, return, returns, ret, pct, percent, prev, previous, vortag,"
    "dividend, dividends, split, splits, factor, trades, count, quantity, qty, size, shares, cap,"
    "unnamed, id, row, flag"
)
VENUE = phrases(
    "venue, exchange, exch, exchg, mic, publisher, market, source, vendor, börse, börsenplatz,"
    "handelsplatz, bourse, bolsa, borsa, mercado, beurs"
)
BOOK = phrases("time_id, seconds_in_bucket, bid_price1, ask_price1, bid_size1, ask_size1")
STRIKE = phrases(
    "strike, strikes, strikeprice, exercise price, basispreis, ausübungspreis, prix d'exercice,"
    "precio de ejercicio, prezzo di esercizio, preço de exercício, uitoefenprijs"
)
EXPIRY = phrases(
    "expiry, expiration, expires, expire, maturity, verfall, verfallstag, verfallsdatum,"
    "fälligkeit, échéance, vencimiento, vencimento, scadenza, expiratie"
)
KEYS = DATE + CLOCK + TICKER + IDENTIFIER
KNOWN = KEYS + ADJUSTED + CLOSE + LAST + PRICE + VALUE + BAR + NOT_A_PRICE + BOOK


@cache
def months() -> dict[str, int]:
    """Return month names, and each beginning of one from three letters, unless it has two
    meanings."""
    found = dict(CONTRACTIONS)
    for languages in (LANGUAGES, FURTHER_LANGUAGES):
        names = {
            (fold(name), number)
            for language in languages
            for context in ("format", "stand-alone")
            for width in ("wide", "abbreviated")
            for number, name in get_month_names(width, context, language).items()
            if fold(name).isalpha()
        }
        cut = {(name[:end], number) for name, number in names for end in range(3, len(name))}
        for spellings in (names, cut):
            meanings = Counter(name for name, _ in spellings)
            found = {name: number for name, number in spellings if meanings[name] == 1} | found
    return found


@cache
def calendar_words() -> frozenset[str]:
    """Return every word that may stand inside a date."""
    days = {
        word
        for language in LANGUAGES
        for width in ("wide", "abbreviated")
        for name in get_day_names(width, "format", language).values()
        for word in fold(name).split()
    }
    return frozenset(days | set(months()) | set(map(fold, LINKING_WORDS)))
