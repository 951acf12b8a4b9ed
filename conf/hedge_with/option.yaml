name: option
cost: 0.01  # of the value traded
strike: 1.0
side: call  # or put
steps: null  # twice option.steps
