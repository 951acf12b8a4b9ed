"""Made-up option chains, and the layouts in which vendors write them."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

FIRST_DAY = "2021-01-04"


def black_scholes(spot, strike, years, volatility, sign, rate=0.0, dividend=0.0):
    """The value, the delta and d1."""
    deviation = volatility * np.sqrt(years)
    d1 = (np.log(spot / strike) + (rate - dividend) * years) / deviation + deviation / 2
    delta = sign * np.exp(-dividend * years) * ndtr(sign * d1)
    return (
        spot * delta - sign * strike * np.exp(-rate * years) * ndtr(sign * (d1 - deviation)),
        delta,
        d1,
    )


def listing(spots, strikes=11, expiries=4, spacing=2.5):
    """A row for each contract and date. Each third Friday is listed for `expiries` months."""
    fridays = pd.date_range(
        spots.index[0], periods=len(spots) // 18 + 2 * expiries, freq="WOM-3FRI"
    )
    rows = []
    for index, expiry in enumerate(fridays):
        listed = fridays[index - expiries] if index >= expiries else spots.index[0]
        if len(live := spots[(spots.index >= listed) & (spots.index < expiry)]):
            middle = round(live.iloc[0] / spacing)
            levels = spacing * np.arange(max(middle - strikes // 2, 1), middle + strikes // 2 + 1)
            keys = [live.index, [expiry], levels, ["call", "put"]]
            rows.append(pd.MultiIndex.from_product(keys).to_frame(index=False))
    table = pd.concat(rows).set_axis(["date", "expiry", "strike", "side"], axis=1)
    table = table.sort_values(["date", "expiry"], kind="stable", ignore_index=True)
    return table.assign(underlying_price=spots[table["date"]].to_numpy())


def years_of(table):
    return (table["expiry"] - table["date"]).dt.days / 365


def signs_of(table):
    return np.where(table["side"] == "call", 1, -1)


def quoted(table, values, spread=0.01):
    half = spread * values / 2
    return table.assign(bid=(values - half).round(6), ask=(values + half).round(6) + 1e-6)


def walk(days, seed=0, volatility=0.25, freq="B"):
    returns = np.random.default_rng(seed).normal(0, volatility / 252**0.5, days)
    dates = pd.date_range(FIRST_DAY, periods=days, freq=freq)
    return pd.Series(np.round(100 * np.exp(returns.cumsum()), 2), dates)


def flat_chain(days=80, seed=0, volatility=0.25, rate=0.0, dividend=0.0, spots=None, **shape):
    """Black and Scholes's quotes. `volatility` may be a function of the table."""
    table = listing(walk(days, seed) if spots is None else spots, **shape)
    level = volatility(table) if callable(volatility) else volatility
    terms = (table["underlying_price"], table["strike"], years_of(table), level, signs_of(table))
    return quoted(table, black_scholes(*terms, rate, dividend)[0])


def heston_chain(days, seed=0, rho=-0.7, xi=0.6, kappa=3.0, theta=0.05, jumps=0.0):
    """Quotes by Lewis's integral. `jumps` is the size of a leap each quarter that none expects."""
    random, variance, log_price = np.random.default_rng(seed), [theta], [0.0]
    for day, (own, other) in enumerate(random.normal(size=(days - 1, 2)) / 252**0.5):
        root = variance[-1] ** 0.5
        shock = xi * root * (rho * own + (1 - rho**2) ** 0.5 * other)
        log_price.append(log_price[-1] + root * own + jumps * (day % 63 == 40) * random.normal())
        variance.append(max(variance[-1] + kappa * (theta - variance[-1]) / 252 + shock, 0.004))
    dates = pd.bdate_range(FIRST_DAY, periods=days)
    table = listing(pd.Series(np.round(100 * np.exp(log_price), 2), dates), strikes=15)
    spot, strike = table["underlying_price"].to_numpy(), table["strike"].to_numpy()
    nodes, weights = np.polynomial.legendre.leggauss(96)
    u, weights, calls = (
        100 * (nodes + 1) ** 2 / 2,
        100 * weights * (nodes + 1),
        np.empty(len(table)),
    )
    drift = kappa - rho * xi * (1j * u + 0.5)
    root = np.sqrt(drift**2 + xi**2 * (u**2 + 0.25))
    for (date, expiry), rows in table.groupby(["date", "expiry"]).indices.items():
        years, ratio = (expiry - date).days / 365, (drift - root) / (drift + root)
        fade = np.exp(-root * years)
        level = (
            kappa * theta * ((drift - root) * years - 2 * np.log((1 - ratio * fade) / (1 - ratio)))
        )
        level += variance[dates.get_loc(date)] * (drift - root) * (1 - fade) / (1 - ratio * fade)
        waves = np.exp(1j * np.log(spot[rows] / strike[rows])[:, None] * u + level / xi**2).real
        calls[rows] = spot[rows] - (spot * strike)[rows] ** 0.5 / np.pi * (
            waves @ (weights / (u**2 + 0.25))
        )
    values = np.where(table["side"] == "call", calls, calls - spot + strike)
    return quoted(table, values.clip(1e-4))


def _occ(table, root="ACME"):
    strikes = (table["strike"] * 1000).round().astype(int).astype(str).str.zfill(8)
    return root + table["expiry"].dt.strftime("%y%m%d") + table["side"].str[0].str.upper() + strikes


def _wide(table):
    wide = table.pivot_table(
        ["bid", "ask"], ["date", "expiry", "strike", "underlying_price"], "side"
    )
    return wide.set_axis([f"{side}_{quote}" for quote, side in wide.columns], axis=1).reset_index()


def optionmetrics(table):
    """It has no price of the underlying."""
    return {
        "secid": 108105,
        "date": table["date"].dt.strftime("%Y%m%d"),
        "symbol": _occ(table, "ACME "),
        "exdate": (table["expiry"] + pd.Timedelta(days=1)).dt.strftime("%Y%m%d"),
        "last_date": table["date"].dt.strftime("%Y%m%d"),
        "cp_flag": table["side"].str[0].str.upper(),
        "strike_price": (1000 * table["strike"]).round().astype(int),
        "best_bid": table["bid"],
        "best_offer": table["ask"],
        "impl_volatility": 0.9,
        "delta": 0.1,
        "forward_price": 1.0,
    }


def cboe(table):
    spot = table["underlying_price"]
    return {
        "underlying_symbol": "^ACME",
        "quote_date": table["date"],
        "root": "ACM",
        "expiration": table["expiry"],
        "strike": table["strike"].map("{:.3f}".format),
        "option_type": table["side"].str[0],
        "close": 0.0,
        "bid_size_1545": 7,
        "bid_1545": table["bid"],
        "ask_size_1545": 9,
        "ask_1545": table["ask"],
        "underlying_bid_1545": (spot - 0.01).round(2),
        "underlying_ask_1545": (spot + 0.01).round(2),
        "bid_eod": 1.1 * table["bid"],
        "ask_eod": 1.1 * table["ask"],
        "underlying_bid_eod": spot + 1,
        "underlying_ask_eod": spot + 1,
    }


def orats(table):
    wide = _wide(table)
    return {
        "ticker": "ACME",
        "stkPx": wide["underlying_price"],
        "expirDate": wide["expiry"].dt.strftime("%m/%d/%Y"),
        "yte": years_of(wide).round(4),
        "strike": wide["strike"],
        "cVolu": 3,
        "cBidPx": wide["call_bid"],
        "cValue": 1.0,
        "cAskPx": wide["call_ask"],
        "pBidPx": wide["put_bid"],
        "pAskPx": wide["put_ask"],
        "cBidIv": 0.3,
        "spot_px": "",
        "trade_date": wide["date"].dt.strftime("%m/%d/%Y"),
    }


def deribit(table):
    spot, expiry = table["underlying_price"], table["expiry"]
    day = expiry.dt.day.astype(str) + expiry.dt.strftime("%b%y").str.upper()
    strike = table["strike"].map("{:g}".format).str.replace(".", "d")
    return {
        "instrument_name": "SOL-" + day + "-" + strike + "-" + table["side"].str[0].str.upper(),
        "creation_timestamp": table["date"].astype("datetime64[ms]").astype("int64") + 8 * 3600_000,
        "bid_price": table["bid"] / spot,
        "ask_price": table["ask"] / spot,
        "mark_price": 0.5,
        "underlying_price": spot * (1 + 0.1 * years_of(table)),
        "estimated_delivery_price": spot,
    }


def only_symbols(table):
    quotes = {"Bid": table["bid"], "Ask": table["ask"], "Underlying": table["underlying_price"]}
    return {"Date": table["date"], "Contract": _occ(table), **quotes}


def side_by_side(table):
    wide = _wide(table)
    names = {"date": "QUOTE_DATE", "underlying_price": "UNDERLYING_LAST", "expiry": "EXPIRE_DATE"}
    names |= {"call_bid": "C_BID", "call_ask": "C_ASK", "strike": "STRIKE"}
    names |= {"put_bid": "P_BID", "put_ask": "P_ASK"}
    return {f" [{heading}]": wide[name] for name, heading in names.items()}


def german(table):
    return {
        "Datum": table["date"].dt.strftime("%d.%m.%y"),
        "Verfall": table["expiry"].dt.strftime("%d.%m.%y"),
        "Basispreis": table["strike"],
        "Art": table["side"].str.title(),
        "Geld": table["bid"],
        "Brief": table["ask"],
        "Basiswert": table["underlying_price"],
    }


def eastern_midnights(table):
    def stamps(dates):
        return (dates - pd.Timedelta(hours=8)).astype("datetime64[s]").astype("int64")

    return table.assign(date=stamps(table["date"]), expiry=stamps(table["expiry"]))


LAYOUTS = (
    optionmetrics,
    cboe,
    orats,
    deribit,
    only_symbols,
    side_by_side,
    german,
    eastern_midnights,
)
