"""`python -m unfolded_ncjt` is the `ncjt` command."""

from .cli import main

raise SystemExit(main())
