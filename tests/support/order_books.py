"""Made-up quotes in the layout of Optiver's "Trading at the Close"."""

import numpy as np
import pandas as pd


def at_the_close(stocks=4, days=10, first_day=0, seed=0):
    random, seconds = np.random.default_rng(seed), range(0, 541, 10)
    days = range(first_day, first_day + days)
    names = ["date_id", "seconds_in_bucket", "stock_id"]
    rows = pd.MultiIndex.from_product([days, seconds, range(stocks)], names=names).to_frame(False)
    walks = random.normal(0, 3e-4, (len(days), len(seconds), stocks)).cumsum(1)
    bid = np.exp(walks).ravel().round(6)
    ask, (bid_size, ask_size) = bid + 3e-4, random.lognormal(9, 1, (2, len(rows))).round(2)
    return rows[["stock_id", "date_id", "seconds_in_bucket"]].assign(
        imbalance_buy_sell_flag=random.integers(-1, 2, len(rows)),
        far_price=np.where(rows["seconds_in_bucket"] < 300, np.nan, bid),
        bid_price=bid,
        bid_size=bid_size,
        ask_price=ask.round(6),
        ask_size=ask_size,
        wap=((bid * ask_size + ask * bid_size) / (bid_size + ask_size)).round(6),
        time_id=55 * rows["date_id"] + rows["seconds_in_bucket"] // 10,
        row_id=[f"{day}_{second}_{stock}" for day, second, stock in rows.to_numpy()],
        currently_scored=False,
    )
