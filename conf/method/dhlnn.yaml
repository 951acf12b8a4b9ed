name: dhlnn
outer_iterations: null  # R; null is train.epochs, since each takes one epoch's paths
inner_steps: 10  # N
learning_rate: 0.004  # eta
tolerance: 1.0e-05  # epsilon, on the length of an inner step
momentum: 0.7
gain: 4.0  # the gradient and the rate shrink by min(1, gain / (r + 2))
damping: 0.05  # the share of the mean curvature added at every node
curvature_nodes: 288  # the sample that stands for a large lattice in the inner steps; null for all
