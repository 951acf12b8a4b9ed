"""What the user sees while a command runs and when it ends."""
