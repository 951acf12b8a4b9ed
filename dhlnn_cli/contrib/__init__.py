"""These parts ship with the package, and are written with `dhlnn_cli.extend` alone."""
