"""Python imports this in the programs that the tests start, as conftest.py puts this folder on their path."""

import atexit
import gc

# Otherwise a third of a short program's time goes to searching torch and Lightning for garbage, on import and on exit.
gc.set_threshold(100_000)
atexit.register(gc.freeze)
