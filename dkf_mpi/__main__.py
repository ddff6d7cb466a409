from dkf_mpi.cli.main import main

raise SystemExit(main())
