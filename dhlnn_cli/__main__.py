from dhlnn_cli.commands.main import main

raise SystemExit(main())
