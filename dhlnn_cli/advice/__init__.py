"""The work of `dhlnn hedge`: a trained hedge along the user's own prices."""
