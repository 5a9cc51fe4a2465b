"""A worker process: it runs what its parent sends, and ends the moment its parent's pipe closes."""

import os
import pickle
import queue
import threading
import traceback


def serve() -> None:
    """Answer each pickled task on standard input with a pickled outcome on standard output."""
    requests: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    # The pipes move to private copies. Solvers may print, and on Windows a library that is being loaded
    # waits for standard input as long as another thread reads from it.
    incoming, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)

    def listen() -> None:
        try:
            while True:
                requests.put(pickle.load(incoming))
        finally:
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    shared: object = None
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
