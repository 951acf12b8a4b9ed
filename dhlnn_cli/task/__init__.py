"""How the product hedges, in plain PyTorch. Read `rollout`, then `observation` and `task`."""
