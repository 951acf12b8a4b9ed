name: option
strike: 1.0
side: call  # or put
steps: null  # twice option.steps
replicate: true  # legs of this strike and expiry are offset one for one
cost: 0.01  # of the value traded
fee: 0.0  # these are as frictions and limits are for the stock
minimum: 0.0
impact: 0.0
lot: null
min: null
max: null
