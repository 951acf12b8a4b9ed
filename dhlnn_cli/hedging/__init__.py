"""The account, the risk measures and the policies."""
