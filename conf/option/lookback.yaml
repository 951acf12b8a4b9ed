name: lookback
strike: 1.0  # relative to the first price
steps: 30
side: call  # or put
quantity: -1.0  # negative is short
continuous_delta: false  # true is the paper's delta, for a price that is watched continuously
approximate_premium: false  # true is the premium of checkpoints in formats 1 and 2
asset: 0  # on a market with several: its name, or its number from 0
premium_volatility: null  # the volatility at which it is dealt; null is the market's
premium: null  # the capital, as a share of the first price; null is the model's premium
