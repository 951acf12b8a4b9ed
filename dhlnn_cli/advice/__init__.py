"""The work of `dhlnn hedge`: a checkpoint along the user's prices, or a real `contract`."""
