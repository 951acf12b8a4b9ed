from dhlnn_cli.commands.main import command

command()
