"""`python -m support.faults PLACE HOW RANK CALL ARGUMENT...` runs hpcmap with one fault.

On that rank's CALLth call of the function PLACE, HOW is done: "raise", or a signal's name.
"""

import os
import pkgutil
import signal
import sys

from hpcmap.cli.launch import launched_rank
from hpcmap.cli.main import main


def plant(place, how, call):
    home, _, name = place.rpartition(".")
    owner = pkgutil.resolve_name(home)
    original, calls = getattr(owner, name), []

    def faulty(*arguments, **keywords):
        calls.append(None)
        if len(calls) == call:
            if how == "raise":
                raise RuntimeError("a planted fault")
            os.kill(os.getpid(), getattr(signal, how))
        return original(*arguments, **keywords)

    setattr(owner, name, faulty)


if __name__ == "__main__":
    place, how, rank, call, *sys.argv[1:] = sys.argv[1:]
    if launched_rank() == int(rank):
        plant(place, how, int(call))
    main()
