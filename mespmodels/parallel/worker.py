"""A worker process: it runs what its parent sends, and ends the moment its parent's pipe closes."""

import os
import pickle
import queue
import sys
import threading
import traceback
from typing import Any


def serve() -> None:
    requests: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    # Solvers may print, so replies get a private copy of standard output.
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)

    def listen() -> None:
        try:
            while True:
                requests.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    shared: Any = None
    while True:
        try:
            function, packed, arguments = pickle.loads(requests.get())
            shared = pickle.loads(packed) if packed else shared
            reply = pickle.dumps((True, function(shared, *arguments)))
        except Exception as error:  # the parent decides what a failure means
            error.add_note(traceback.format_exc())
            reply = pickle.dumps((False, error))
        replies.write(reply)
        replies.flush()


if __name__ == "__main__":
    serve()
