# It trains as dhlnn does, and has that method's keys.
defaults:
  - dhlnn

name: separate
together: false  # true trains a book's separate bands on its whole risk
