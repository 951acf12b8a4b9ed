"""Parts that ship with the package, written with `dhlnn_cli.extend` alone."""
