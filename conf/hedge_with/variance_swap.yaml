name: variance_swap
cost: 0.01  # of the value traded
