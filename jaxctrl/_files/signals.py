"""End the command at once on Ctrl-C or a request to stop, and leave no unfinished file.

Python runs a signal handler only between two steps of the main thread, which may be in a compiler
or a factorisation for minutes. And it crashes if it shuts down while XLA is still at work. So a
thread waits for the signal, removes the drafts, and ends the process without shutting down.

The package imports this module before all others, since importing JAX takes seconds too.
"""

import contextlib
import functools
import os
import shutil
import signal
import socket
import sys
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import NoReturn

_MESSAGES = {"SIGINT": "Interrupted.", "SIGTERM": "Terminated.", "SIGHUP": "Hung up."}
# A signal takes effect only while no other thread holds this.
uninterrupted = threading.RLock()
_drafts: set[str] = set()


@contextlib.contextmanager
def draft_folder(parent: Path) -> Iterator[Path]:
    """A temporary folder that a signal removes too. Add files to it only while `uninterrupted`."""
    with uninterrupted:
        folder = tempfile.TemporaryDirectory(prefix=".jaxctrl-", dir=parent)
        _drafts.add(folder.name)
    try:
        yield Path(folder.name)
    finally:
        with uninterrupted:
            folder.cleanup()
            _drafts.remove(folder.name)


@functools.cache
def stop_on_signals() -> None:
    """From now on, a signal ends the process with the status 128 plus its number."""
    if threading.current_thread() is not threading.main_thread():
        return
    # Windows can report a signal only to a socket.
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    signal.set_wakeup_fd(sender.detach())
    messages = {}
    for name, message in _MESSAGES.items():
        # What the parent has set to be ignored, as `nohup` does, stays so.
        if (number := getattr(signal, name, None)) and signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _leave_to_the_thread)
            messages[number] = message
    chosen = os.environ.get("MPLCONFIGDIR")

    def wait() -> NoReturn:
        while (number := receiver.recv(1)[0]) not in messages:
            pass
        try:
            uninterrupted.acquire()
            for folder in (*_drafts, *_left_by_matplotlib(chosen)):
                shutil.rmtree(folder, ignore_errors=True)
            # Writing to a pipe that nobody reads would never end.
            speaker = threading.Thread(target=_say, args=(messages[number],), daemon=True)
            speaker.start()
            speaker.join(0.5)
        finally:
            os._exit(128 + number)

    threading.Thread(target=wait, name="jaxctrl signals", daemon=True).start()


@contextlib.contextmanager
def stopped_by_the_system() -> Iterator[None]:
    """For long calls that let no other thread run. There must be no drafts meanwhile.

    The signal then kills the process in silence, which a shell reports with the same status.
    """
    ours = [number for number in signal.Signals if signal.getsignal(number) is _leave_to_the_thread]
    for number in ours:
        signal.signal(number, signal.SIG_DFL)
    try:
        yield
    finally:
        for number in ours:
            signal.signal(number, _leave_to_the_thread)


def _leave_to_the_thread(*_: object) -> None:
    """Python reports to the socket only those signals that have a handler."""


def _left_by_matplotlib(chosen: str | None) -> list[str]:
    """Without a home to write to, it names a temporary folder here and removes it at shutdown."""
    folder = os.environ.get("MPLCONFIGDIR", "")
    return [folder] if folder != chosen and Path(folder).name.startswith("matplotlib-") else []


def _say(message: str) -> None:
    with contextlib.suppress(OSError):
        os.write(2, f"jaxctrl: {message}\n".encode())
        if "--json" in sys.argv:
            os.write(1, f'{{"ok": false, "error": "{message}"}}\n'.encode())


def _is_the_command() -> bool:
    """Whether this process was started as `jaxctrl` or as `python -m jaxctrl`."""
    if sys.argv[:1] == ["-m"] and len(sys.orig_argv) > len(sys.argv):
        return sys.orig_argv[-len(sys.argv)] in ("jaxctrl", "-mjaxctrl")
    return any(Path(word).name in ("jaxctrl", "jaxctrl.exe") for word in sys.argv[:1])


if _is_the_command():
    stop_on_signals()
