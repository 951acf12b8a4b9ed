name: straddle
strike: 1.0  # relative to the first price
steps: 30
quantity: -1.0  # negative is short
exercise: european  # or american
asset: 0  # on a market with several: its name, or its number from 0
premium_volatility: null  # the volatility at which it is dealt; null is the market's
premium: null  # the capital, as a share of the first price; null is the model's premium
