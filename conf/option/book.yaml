name: book
steps: 30  # of the hedge, and of each leg that names none
# Such as [{name:european,side:put,strike:0.95,quantity:-1},{name:binary,strike:1.05,steps:20}]
legs: []
exercise: european  # or american
asset: 0  # on a market with several: its name, or its number from 0
premium_volatility: null  # the volatility at which it is dealt; null is the market's
premium: null  # the capital, as a share of the first price; null is the model's premium
