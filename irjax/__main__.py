import sys

from irjax.cli.main import main

sys.exit(main())
