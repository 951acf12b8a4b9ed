name: basket
strike: 1.0  # relative to the first prices, which are all 1
steps: 30
side: call  # or put
quantity: -1.0  # negative is short
weights: []  # one for each asset; equal by default
scale_weights: true  # so that they sum to 1; false keeps them as they are
premium_volatility: null  # the volatility at which it is dealt; null is the market's
premium: null  # the capital, as a share of the first price; null is the model's premium
rough_delta: false  # true keeps the deltas of checkpoints up to format 7
