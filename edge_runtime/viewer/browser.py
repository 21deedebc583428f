"""Opening the page on the user's desktop."""

import os
import subprocess
import sys
import threading


def open_in_browser(address: str) -> None:
    """From another process, so that a browser can neither hold us up nor write in our terminal.

    With no desktop nothing is opened, since Python would start a text browser.
    """
    if sys.platform == "linux" and not any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER"))):
        return
    command = [sys.executable, "-I", "-m", "webbrowser", "-t", address]
    nowhere = subprocess.DEVNULL
    opener = subprocess.Popen(command, stdin=nowhere, stdout=nowhere, stderr=nowhere, start_new_session=True)
    threading.Thread(target=opener.wait, daemon=True).start()
