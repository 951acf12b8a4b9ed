name: spread
strike: 0.0  # on the first price less the second, which both start at 1
steps: 30
side: call  # or put
quantity: -1.0  # negative is short
premium_volatility: null  # the volatility at which it is dealt; null is the market's
premium: null  # the capital, as a share of the first price; null is the model's premium
rough_delta: false  # true keeps the deltas of checkpoints up to format 7
