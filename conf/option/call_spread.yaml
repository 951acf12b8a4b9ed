name: call_spread
strike: 1.0  # the lower one, relative to the first price
width: 0.05  # up to the other strike
steps: 30
quantity: -1.0  # of the lower call; negative is short
exercise: european  # or american
asset: 0  # on a market with several: its name, or its number from 0
premium_volatility: null  # the volatility at which it is dealt; null is the market's
premium: null  # the capital, as a share of the first price; null is the model's premium
