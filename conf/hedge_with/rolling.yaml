name: rolling  # a new call at the money on each step; old ones are kept
life: 30  # steps
cost: 0.01  # of the new call's price
fee: 0.0  # these are as frictions are for the stock
minimum: 0.0
impact: 0.0
lot: null
min: null  # there is no one position to limit, so these stay null
max: null
