name: dhlnn
outer_iterations: null  # R; null is train.epochs, since each takes one epoch's paths
inner_steps: 10  # N
learning_rate: 0.004  # eta
tolerance: 1.0e-05  # epsilon, on the length of an inner step
momentum: 0.7
gain: 4.0  # the gradient and the rate shrink by min(1, gain / (r + 2))
damping: 0.05  # the share of the mean curvature added at every node
curvature_nodes: 288  # the sample that stands for a large lattice in the inner steps; null for all
wealth_effort: 2  # with policy.wealth, it multiplies the iterations, the inner steps and that sample, and divides the damping
# With a network of your own:
curvature_paths: 96  # the same sample, of whole paths
module_rate: 3.5  # times the learning rate
module_batches: 5  # outer iterations in the first epoch; each later one has half as many, down to 1
