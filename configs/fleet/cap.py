"""Cap what a NATS cluster holds for absent MQTT subscribers. Past the cap, the oldest messages go.

    ADMIN_PASSWORD=... python3 cap.py GIGABYTES [PORT]

Run it once, on any node, after the first MQTT client has connected. nats.conf has no setting for this, and
without it a full store locks every client out. It needs only Python's standard library.
"""

import json
import os
import socket
import sys
from typing import Any

STREAM = "$MQTT_msgs"


def cap(gigabytes: float, port: int, password: str) -> None:
    config = _ask(port, password, f"$JS.API.STREAM.INFO.{STREAM}", {})["config"]
    limits = {"max_bytes": int(gigabytes * 1e9), "discard": "old"}
    _ask(port, password, f"$JS.API.STREAM.UPDATE.{STREAM}", config | limits)


def _ask(port: int, password: str, subject: str, request: dict[str, Any]) -> dict[str, Any]:
    login, body = json.dumps({"user": "admin", "pass": password, "verbose": False}), json.dumps(request)
    inbox = f"_INBOX.{os.urandom(8).hex()}"
    with socket.create_connection(("127.0.0.1", port), 30) as link, link.makefile("rb") as lines:
        link.sendall(
            f"CONNECT {login}\r\nSUB {inbox} 1\r\nPUB {subject} {inbox} {len(body)}\r\n{body}\r\n".encode()
        )
        for line in lines:
            if line.startswith(b"-ERR"):
                raise OSError(line.decode().strip())
            if line.startswith(b"MSG"):
                answer = json.loads(lines.read(int(line.split()[-1])))
                if "error" in answer:
                    raise OSError(answer["error"]["description"])
                return answer
    raise OSError("the node hung up")


if __name__ == "__main__":
    try:
        size, port = float(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 4222
        if not 0 < size < 1e9:
            raise ValueError
        cap(size, port, os.environ["ADMIN_PASSWORD"])
    except (IndexError, KeyError, ValueError):
        sys.exit(__doc__)
    except OSError as error:
        sys.exit(f"The cap is not set: {error}.")
    print(f"The cluster now holds at most {size:g} GB of messages.")
