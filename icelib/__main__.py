from icelib.cli import main

raise SystemExit(main())
