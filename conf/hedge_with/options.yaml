name: options
# Up to 8, each with side, strike, steps and cost. The keys below apply to each.
legs: [{side: put, strike: 0.98}, {side: call, strike: 1.02}]
cost: 0.01  # of the value traded
fee: 0.0  # these are as frictions and limits are for the stock
minimum: 0.0
impact: 0.0
lot: null
min: null
max: null
