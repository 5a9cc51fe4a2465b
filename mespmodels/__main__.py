from mespmodels.cli import main

raise SystemExit(main())
