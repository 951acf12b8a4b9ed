name: flow  # a dealer's book, to which clients bring new options
steps: 30
arrivals: 1.0  # the mean number of new options on each step after the first
life: 60  # steps
long_share: 0.5  # the chance that the dealer is long one
opening: -1.0  # the options on the first step; negative is short
side: call  # or put
strike: 1.0  # relative to the price on the day of arrival
asset: 0  # on a market with several: its name, or its number from 0
premium_volatility: null  # the volatility at which it is dealt; null is the market's
premium: null  # any capital beside the premiums
