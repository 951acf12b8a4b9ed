name: dhntb
learning_rate: 0.002  # at the start; it falls to zero along a cosine
momentum: 0.9
batch_size: 2000
