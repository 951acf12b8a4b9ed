name: ratchet
strike: 1.0  # at first, relative to the first price
steps: 30
side: put  # whose strike is reset upwards; or call
periods: 10  # of equal length, after each of which the strike is reset to any better price
quantity: -1.0  # negative is short
asset: 0  # on a market with several: its name, or its number from 0
premium_volatility: null  # the volatility at which it is dealt; null is the market's
premium: null  # the capital, as a share of the first price; null is the model's premium
