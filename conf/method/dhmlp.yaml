name: dhmlp
learning_rate: 0.003  # at the start; it falls to zero along a cosine
momentum: 0.9
batch_size: 1000
node_share: 0.67  # of the time, price and position nodes, where volatility varies; null: no lattice
