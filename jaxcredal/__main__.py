"""`python -m jaxcredal`."""

from .cli import main

raise SystemExit(main())
